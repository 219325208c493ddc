"""Section 4 of the MDL paper: five slices, copies with parts hidden, and one reference or two."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.api.registration import fit_mdl, select_references
from regeval.core.overlap import jackknife_error
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.registration.frame import aligned_frame
from regeval.registration.mdl.message import GroupCode, decode
from regeval.stack.grid import Grid
from regeval.stack.group import Group, GroupLike
from regeval.stack.stacks import grid_of, make_stack, middle_slice, with_data
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import Claim, above_zero, as_a_property, mean_above_zero
from regeval.warps.resample import linear
from regeval.warps.splines import WarpFamily

STAGES = ("start", "end")
MESSAGE = ("reference_levels", "knots", "moves", "discrepancy")
LARGEST_SHIFT = 4.0  # pixels along each axis
FILL = 0.88  # of a slice's width that the working box takes up, which leaves room to shift
PAPERS_MEDIAN = "median, mean's warps"
WITH_MASKS = "mean with masks"

# The settings of `fit_mdl` for each kind of reference. Only the last is told what is hidden.
REFERENCES: dict[str, dict] = {
    "fixed image": {"reference": "0"},
    "mean": {"reference": "mean"},
    PAPERS_MEDIAN: {"reference": "mean"},
    "median": {"reference": "median"},
    "refined median": {"reference": "median", "refine": True},
    WITH_MASKS: {"reference": "mean"},
}

TOLERANCE = 0.25  # pixels: our reading of the paper's "correct relative alignment"
FORMS = {"length": "{:,.0f} nats", "image_error": "{:.1f} levels", "shift_error": "{:.2f} pixels"}
# By a paired t-test over the trials, a measure is lower with one reference than with another.
LOWER_CLAIMS = {
    ("shift_error", "mean", "fixed image"): (
        "The mean aligns them better than a fixed training image does",
        "a fixed one gives poor results",
    ),
    ("image_error", "mean", "fixed image"): (
        "The mean is closer to the seed than a fixed training image is",
        "none has all the structures",
    ),
    ("length", PAPERS_MEDIAN, "mean"): (
        "With the mean's warps, the median gives a shorter description",
        "much shorter",
    ),
    ("image_error", PAPERS_MEDIAN, "mean"): (
        "With the mean's warps, the median is closer to the seed",
        "much closer",
    ),
}


def _resampled(image: np.ndarray, field: np.ndarray) -> np.ndarray:
    """By a quintic spline, which hardly blurs; half a pixel on, so that all interpolate."""
    points = np.indices(image.shape) + np.moveaxis(field, -1, 0) + 0.5
    return ndimage.map_coordinates(image.astype(float), points, order=5, mode="nearest")


def _sharpnesses(stages: np.ndarray) -> np.ndarray:
    """The root mean square gradient of each stage's mean image, in levels a pixel."""
    means = stages.mean(axis=1)
    squares = [sum((np.diff(mean, axis=axis) ** 2).mean() for axis in (0, 1)) for mean in means]
    return np.sqrt(squares)


def sharpening(fit: xr.Dataset) -> xr.Dataset:
    """The images' mean and spread, and the mean's `sharpness`, at the start and end of a fit.

    The fit's own reference starts from images that have not been interpolated, and ends with ones
    that linear interpolation has blurred. That hides what their alignment has gained.
    """
    images = decode(*(fit[name].values for name in MESSAGE))
    fields = fit.fields.values
    stages = np.array([list(map(_resampled, images, stage)) for stage in (0 * fields, fields)])
    left_out = [np.diff(_sharpnesses(np.delete(stages, i, axis=1))) for i in range(len(images))]
    dims = ("stage", *fit.reference.dims)
    variables = {
        "mean_image": (dims, stages.mean(axis=1), fit.reference.attrs),
        "spread_image": (dims, stages.std(axis=1), fit.reference.attrs),
        "sharpness": ("stage", _sharpnesses(stages)),
        "sharpening_stderr": float(jackknife_error(np.ravel(left_out))),
        "n_slices": len(images),
    }
    return xr.Dataset(variables, coords={"stage": list(STAGES), **fit.reference.coords})


def small_slices(images: GroupLike, size: int) -> xr.DataArray:
    """Affinely aligned 8-bit slices of `size` by `size` pixels; of volumes, the middle ones."""
    size = check_count("size", size, 16)
    frame = aligned_frame(Group.of(images), "nearest", None, None, align=PAPERS_ALIGN)
    aligned = make_stack(
        np.array([subject.image for subject in frame.aligned()]), frame.box, frame.names
    )
    slices = middle_slice(aligned)
    box = grid_of(slices)
    pixel_size = (box.spacing * box.shape).max() / (FILL * size)
    steps = pixel_size / box.spacing
    grid = Grid((size, size), box.affine @ np.diag([*steps, 1, 1]), box.placed)
    box_centre = (np.array(box.shape) - 1) / 2
    points = (grid.indices() - (size - 1) / 2) * steps + box_centre
    widths = np.maximum(steps - 1, 0) / 2
    smoothed = [ndimage.gaussian_filter(one, widths) for one in slices.to_numpy()]
    small = np.array([linear(one, points) for one in smoothed])
    levels = np.rint(small * 255 / small.max()).astype(np.uint8)
    return make_stack(levels, grid, frame.names)


def damaged_copies(
    seed_image: xr.DataArray, n_copies: int, fraction: float, rng: np.random.Generator
) -> xr.Dataset:
    """Translated, resampled copies, each with a sector of the brain set to zero.

    The sectors start at evenly spaced angles, and each holds `fraction` of the brain's pixels.
    """
    if check_positive("the hidden fraction", fraction, or_zero=True) >= 1:
        raise InputError(f"the hidden fraction must be below 1, not {fraction}")
    grid = grid_of(seed_image)
    values = seed_image.to_numpy()
    count = check_count("n_copies", n_copies, 2)
    shifts = rng.uniform(-LARGEST_SHIFT, LARGEST_SHIFT, (count, 2))
    shifted = [linear(values, grid.indices() - shift) for shift in shifts]
    copies = np.rint(shifted).astype(np.uint8)
    first_angle = rng.uniform(0, 2 * np.pi)
    visible = np.ones(copies.shape, bool)
    if fraction:
        for index, copy in enumerate(copies):
            brain = copy > 0.1 * values.max()
            centre = np.argwhere(brain).mean(axis=0)
            x, y = np.moveaxis(grid.indices() - centre, -1, 0)
            turn = 2 * np.pi * index / count
            angles = (np.arctan2(y, x) - first_angle - turn) % (2 * np.pi)
            visible[index] = angles > np.quantile(angles[brain], fraction)
    names = list(map(str, range(count)))
    return xr.Dataset(
        {
            "images": make_stack(copies * visible, grid, names),
            "visible": make_stack(visible, grid, names),
            "true_shift": (("subject", "axis"), shifts),
        }
    )


def reconstruct(copies: xr.Dataset, seed_image: xr.DataArray, kind: str, seed: int) -> xr.Dataset:
    """Fit translations with one kind of reference, and measure the result against the truth."""
    masks = copies.visible if kind == WITH_MASKS else None
    settings = REFERENCES[kind]
    fit = fit_mdl(copies.images, "translation", n_passes=4, masks=masks, seed=seed, **settings)
    if kind == PAPERS_MEDIAN:
        # As in the paper's Figure 4, the warps stay those that the mean gave.
        family = WarpFamily(copies.images.shape[1:], fit.knots.values)
        code = GroupCode(copies.images.values.astype(np.int16), family, "median", fit.moves.values)
        reference = with_data(fit.reference, code.reference.reshape(family.shape).astype(float))
        fit = fit[["fields"]].assign(value=code.length, reference=reference)
    # The reference's frame is free, so only the differences between translations count.
    frame_shifts = copies.true_shift.values - fit.fields.values[:, 0, 0]
    errors = np.linalg.norm(frame_shifts[:, None] - frame_shifts, axis=-1)
    truth = ndimage.shift(seed_image.to_numpy().astype(float), np.median(frame_shifts, axis=0))
    brain = truth > 0.1 * truth.max()
    error = np.abs(fit.reference.values - truth)[brain].mean()
    return fit.assign(shift_error=errors.max(), image_error=error)


def hidden_sweep(
    seed_image: xr.DataArray, n_copies: int, fractions: Sequence[float], n_trials: int, seed: int
) -> xr.Dataset:
    """`shift_error` (the worst pair's), `image_error` and `length`, by fraction, trial and kind."""
    fractions = sorted(set(fractions))
    trials = range(check_count("n_trials", n_trials, 2))

    def measure(fraction: float, trial: int) -> xr.Dataset:
        rng = np.random.default_rng([seed, trial])
        copies = damaged_copies(seed_image, n_copies, fraction, rng)
        fits = [reconstruct(copies, seed_image, kind, seed) for kind in REFERENCES]
        numbers = [fit[["value", "shift_error", "image_error"]] for fit in fits]
        return xr.concat(numbers, "kind", combine_attrs="drop").rename(value="length")

    tasks = [task(measure, fraction, trial) for fraction in fractions for trial in trials]
    found = iter(compute(tasks, "Hiding"))
    rows = [xr.concat([next(found) for _ in trials], "trial") for _ in fractions]
    sweep = xr.concat(rows, "fraction")
    return sweep.assign_coords(fraction=fractions, kind=list(REFERENCES))


def _selected(*, slices: xr.DataArray, seeds: list[int], n_copies: int, seed: int) -> xr.Dataset:
    rng = np.random.default_rng([seed, *seeds])
    copies = np.concatenate([damaged_copies(slices[i], n_copies, 0, rng).images for i in seeds])
    order = rng.permutation(len(copies))
    selected = select_references(make_stack(copies[order], grid_of(slices)), 2, seed=seed)
    return selected.assign(origin=("subject", np.repeat(seeds, n_copies)[order]))


def reference_counts(slices: xr.DataArray, n_copies: int, seed: int) -> xr.Dataset:
    """One reference against two, for shuffled copies of one seed image and of two."""
    settings = {"slices": slices, "n_copies": n_copies, "seed": seed}
    results = compute([task(_selected, seeds=seeds, **settings) for seeds in ([0, 0], [0, 1])])
    return xr.concat(results, "n_seeds").assign_coords(n_seeds=[1, 2])


def savings_by_gap(pairs: Mapping[float, xr.DataArray], n_copies: int, seed: int) -> xr.DataArray:
    """The share of the length that a second reference saves, for seeds that lie so far apart."""
    settings = {"seeds": [0, 1], "n_copies": n_copies, "seed": seed}
    tasks = [task(_selected, slices=slices, **settings) for slices in pairs.values()]
    found = compute(tasks, "Gaps")
    savings = [1 - float(selection.length[1] / selection.length[0]) for selection in found]
    return xr.DataArray(savings, {"gap": list(pairs)}).sortby("gap")


def missing_data_results(five: xr.Dataset, sweep: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
    """The numbers of the three experiments, without their images."""
    largest_rise = five.step_length.diff("step").max() if five.sizes["step"] > 1 else 0.0
    return xr.Dataset(
        {
            "nats_a_pixel": five.iteration_length / five.discrepancy.size,
            **sharpening(five).drop_dims(["x", "y"]).data_vars,
            "part_length": five.length,
            "largest_rise": largest_rise,
            **sweep.data_vars,
            "selection_length": counts.length,
            "assignment": counts.assignment.rename(subject="copy"),
            "origin": counts.origin.rename(subject="copy"),
        }
    )


def _reference_claims(results: xr.Dataset, fraction: float) -> list[Claim]:
    trials = results.sel(fraction=fraction)
    comparisons = []
    for (name, lower, higher), words in LOWER_CLAIMS.items():
        ours, theirs = (trials[name].sel(kind=kind).values for kind in (lower, higher))
        found = f"{FORMS[name].format(ours.mean())} against {FORMS[name].format(theirs.mean())}"
        comparisons.append(Claim(*words, found, mean_above_zero(theirs - ours)))
    by_the_mean = trials.shift_error.sel(kind="mean").values
    lengths = trials["length"]
    refined, plain = lengths.sel(kind="refined median"), lengths.sel(kind="median")
    aligns = f"With {fraction:.0%} hidden, the mean aligns the copies (within {TOLERANCE} pixels)"
    return [
        Claim(
            aligns,
            "correct relative alignment",
            f"the worst pair is {by_the_mean.mean():.2f} pixels out, on average over trials",
            mean_above_zero(TOLERANCE - by_the_mean),
        ),
        *comparisons,
        Claim(
            "Refining the reference never lengthens the description",
            "future work",
            f"{float(refined.mean()):,.0f} against {float(plain.mean()):,.0f} nats",
            as_a_property(bool((refined <= plain).all())),
        ),
    ]


def _selection_claims(results: xr.Dataset) -> list[Claim]:
    lengths = results.selection_length
    saving = 1 - lengths.sel(n_references=2) / lengths.sel(n_references=1)
    one_seed_saving = float(saving.sel(n_seeds=1))
    two_seed_saving = float(saving.sel(n_seeds=2))
    two = results.sel(n_seeds=2, n_references=2)
    n_copies = two.origin.size
    n_agreeing = int((two.assignment == two.origin).sum())
    n_right = max(n_agreeing, n_copies - n_agreeing)  # the groups may be numbered either way
    return [
        Claim(
            "Two references win for two seed images",
            "4% shorter",
            f"{two_seed_saving:.1%} shorter; {n_right} of {n_copies} copies rightly assigned",
            two_seed_saving > 0,
        ),
        Claim(
            "One reference wins for one seed image",
            "implied",
            f"two are {-one_seed_saving:.1%} longer",
            one_seed_saving < 0,
        ),
    ]


def missing_data_claims(results: xr.Dataset, fraction: float) -> list[Claim]:
    start, end = results.nats_a_pixel.values[[0, -1]]
    blurred, sharp = results.sharpness.values
    error = float(results.sharpening_stderr)
    return [
        Claim(
            "The description never lengthens as the images align",
            "falls (Figure 2)",
            f"{start:.3f} to {end:.3f} nats a pixel",
            as_a_property(float(results.largest_rise) <= 0),
        ),
        Claim(
            "The reference sharpens",
            "visibly",
            f"its gradient changes by {sharp / blurred - 1:+.1%} ± {error / blurred:.1%}",
            above_zero(sharp - blurred, error, int(results.n_slices)),
        ),
        *_reference_claims(results, fraction),
        *_selection_claims(results),
    ]
