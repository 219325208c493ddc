"""Section 4 of the MDL paper: five slices, copies with parts hidden, and one reference or two."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike
from regeval.core.stacks import grid_of, make_stack, middle_slice
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.registration.frame import aligned_frame
from regeval.registration.mdl.api import fit_mdl
from regeval.registration.mdl.selection import select_references
from regeval.studies.claims import Claim
from regeval.warps.resample import linear

LARGEST_SHIFT = 4.0  # pixels along each axis
FILL = 0.88  # of the frame that the working box takes up, which leaves room to shift
TOLERANCE = 0.25  # pixels: our reading of the paper's "correct relative alignment"

# The settings of `fit_mdl` for each kind of reference. Only the last is told what is hidden.
REFERENCES: dict[str, dict] = {
    "fixed image": {"reference": "0"},
    "mean": {"reference": "mean"},
    "median": {"reference": "median"},
    "refined median": {"reference": "median", "refine": True},
    "mean with masks": {"reference": "mean"},
}


def small_slices(images: GroupLike, size: int) -> xr.DataArray:
    """Affinely aligned 8-bit slices of `size` by `size` pixels; of volumes, the middle ones."""
    size = check_count("size", size, 16)
    frame = aligned_frame(Group.of(images), "nearest", None, None)
    slices = middle_slice(make_stack(np.array(frame.aligned()), frame.box, frame.names))
    box = grid_of(slices)
    steps = (box.spacing * box.shape).max() / (FILL * size) / box.spacing
    grid = Grid((size, size), box.affine @ np.diag([*steps, 1, 1]), box.placed)
    points = (grid.indices() - (size - 1) / 2) * steps + (np.array(box.shape) - 1) / 2
    widths = np.maximum(steps - 1, 0) / 2
    small = np.array(
        [linear(ndimage.gaussian_filter(one, widths), points) for one in slices.to_numpy()]
    )
    return make_stack(np.rint(small * 255 / small.max()).astype(np.uint8), grid, frame.names)


def damaged_copies(
    seed_image: xr.DataArray, n_copies: int, fraction: float, rng: np.random.Generator
) -> xr.Dataset:
    """Translated, resampled copies, each with a sector of the brain set to zero.

    The sectors start at evenly spaced angles, and each holds `fraction` of the brain's pixels.
    """
    if check_positive("the hidden fraction", fraction, or_zero=True) >= 1:
        raise InputError(f"the hidden fraction must be below 1, not {fraction}")
    grid, values = grid_of(seed_image), seed_image.to_numpy()
    shifts = rng.uniform(-LARGEST_SHIFT, LARGEST_SHIFT, (check_count("n_copies", n_copies, 2), 2))
    copies = np.rint([linear(values, grid.indices() - shift) for shift in shifts]).astype(np.uint8)
    visible, first = np.ones(copies.shape, bool), rng.uniform(0, 2 * np.pi)
    for index, copy in enumerate(copies if fraction else ()):
        brain = copy > 0.1 * values.max()
        x, y = np.moveaxis(grid.indices() - np.argwhere(brain).mean(axis=0), -1, 0)
        angles = (np.arctan2(y, x) - first - 2 * np.pi * index / n_copies) % (2 * np.pi)
        visible[index] = angles > np.quantile(angles[brain], fraction)
    names = list(map(str, range(n_copies)))
    return xr.Dataset(
        {
            "images": make_stack(copies * visible, grid, names),
            "visible": make_stack(visible, grid, names),
            "true_shift": (("subject", "axis"), shifts),
        }
    )


def reconstruct(copies: xr.Dataset, seed_image: xr.DataArray, kind: str, seed: int) -> xr.Dataset:
    """Fit translations with one kind of reference, and measure the result against the truth."""
    masks = copies.visible if kind == "mean with masks" else None
    fit = fit_mdl(
        copies.images, "translation", n_passes=4, masks=masks, seed=seed, **REFERENCES[kind]
    )
    # The reference's frame is free, so only the differences between translations count.
    frame_shifts = copies.true_shift.values - fit.fields.values[:, 0, 0]
    errors = np.linalg.norm(frame_shifts[:, None] - frame_shifts, axis=-1)
    truth = ndimage.shift(seed_image.to_numpy().astype(float), np.median(frame_shifts, axis=0))
    error = np.abs(fit.reference.values - truth)[truth > 0.1 * truth.max()].mean()
    return fit.assign(shift_error=errors.max(), image_error=error)


def _trial(
    *, seed_image: xr.DataArray, n_copies: int, fraction: float, seed: int, trial: int
) -> xr.Dataset:
    copies = damaged_copies(seed_image, n_copies, fraction, np.random.default_rng([seed, trial]))
    fits = [
        reconstruct(copies, seed_image, kind, seed)[["value", "shift_error", "image_error"]]
        for kind in REFERENCES
    ]
    return xr.concat(fits, "kind", combine_attrs="drop").rename(value="length")


def hidden_sweep(
    seed_image: xr.DataArray, n_copies: int, fractions: Sequence[float], n_trials: int, seed: int
) -> xr.Dataset:
    """`shift_error` (the worst pair's), `image_error` and `length`, by fraction, trial and kind."""
    fractions, trials = sorted(set(fractions)), range(check_count("n_trials", n_trials, 2))
    settings = {"seed_image": seed_image, "n_copies": n_copies, "seed": seed}
    found = iter(
        compute(
            [task(_trial, fraction=f, trial=t, **settings) for f in fractions for t in trials],
            "Hiding",
        )
    )
    sweep = xr.concat(
        [xr.concat([next(found) for _ in trials], "trial") for _ in fractions], "fraction"
    )
    return sweep.assign_coords(fraction=fractions, kind=list(REFERENCES))


def reference_counts(slices: xr.DataArray, n_copies: int, seed: int) -> xr.Dataset:
    """One reference against two, for shuffled copies of one seed image and of two."""
    rng, results = np.random.default_rng(seed), []
    for seeds in ([0, 0], [0, 1]):
        copies = np.concatenate([damaged_copies(slices[i], n_copies, 0, rng).images for i in seeds])
        order = rng.permutation(len(copies))
        selected = select_references(make_stack(copies[order], grid_of(slices)), 2, seed=seed)
        results.append(selected.assign(origin=("subject", np.repeat(seeds, n_copies)[order])))
    return xr.concat(results, "n_seeds").assign_coords(n_seeds=[1, 2])


def sharpness(images: xr.DataArray) -> xr.DataArray:
    """The root mean square gradient of each image, in levels a pixel."""
    across, along = ((images.diff(dim) ** 2).mean(["x", "y"]) for dim in "xy")
    return (across + along) ** 0.5


def missing_data_results(five: xr.Dataset, sweep: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
    """The numbers of the three experiments, without their images."""
    return xr.Dataset(
        {
            "nats_a_pixel": five.iteration_length / five.discrepancy.size,
            "sharpness": sharpness(five.iteration_reference).drop_attrs(),
            "part_length": five.length,
            "largest_rise": five.step_length.diff("step").max() if five.sizes["step"] > 1 else 0.0,
            **sweep.data_vars,
            "selection_length": counts.length,
            "assignment": counts.assignment.rename(subject="copy"),
            "origin": counts.origin.rename(subject="copy"),
        }
    )


def missing_data_claims(results: xr.Dataset, fraction: float) -> list[Claim]:
    at = results.sel(fraction=fraction)
    worst, means = at.shift_error.max("trial"), at.mean("trial")
    length, error = (
        {kind: float(means[name].sel(kind=kind)) for kind in REFERENCES}
        for name in ("length", "image_error")
    )
    start, end = results.nats_a_pixel.values[[0, -1]]
    blurred, sharp = results.sharpness.values[[0, -1]]
    saving = 1 - results.selection_length.sel(n_references=2) / results.selection_length.sel(
        n_references=1
    )
    two = results.sel(n_seeds=2, n_references=2)
    agree = int((two.assignment == two.origin).sum())
    right = max(agree, two.origin.size - agree)
    shifts = {kind: float(worst.sel(kind=kind)) for kind in REFERENCES}
    return [
        Claim(
            "The description shortens as the images align",
            "falls (Figure 2)",
            f"{start:.3f} to {end:.3f} nats a pixel",
            end < start and float(results.largest_rise) <= 0,
        ),
        Claim(
            "The reference sharpens",
            "visibly",
            f"gradient {blurred:.1f} to {sharp:.1f} levels a pixel",
            sharp > blurred,
        ),
        Claim(
            f"With {fraction:.0%} hidden, the mean brings the copies into line (within "
            f"{TOLERANCE} pixels)",
            "correct relative alignment",
            f"worst {shifts['mean']:.2f} pixels; median {shifts['median']:.2f}",
            shifts["mean"] <= TOLERANCE,
        ),
        Claim(
            "A fixed training image is a worse reference than the mean (further from the seed)",
            "poor results",
            f"{error['fixed image']:.1f} against {error['mean']:.1f} levels; worst shift "
            f"{shifts['fixed image']:.2f} pixels",
            error["fixed image"] > error["mean"],
        ),
        Claim(
            "The median gives a shorter description than the mean",
            "much shorter",
            f"{length['median']:,.0f} against {length['mean']:,.0f} nats",
            length["median"] < length["mean"],
        ),
        Claim(
            "The median is closer to the seed than the mean",
            "much closer",
            f"{error['median']:.1f} against {error['mean']:.1f} levels",
            error["median"] < error["mean"],
        ),
        Claim(
            "Refining the reference shortens the description",
            "future work",
            f"{length['refined median']:,.0f} against {length['median']:,.0f} nats",
            length["refined median"] < length["median"],
        ),
        Claim(
            "Two references win for two seed images",
            "4% shorter",
            f"{float(saving.sel(n_seeds=2)):.1%} shorter; {right} of {two.origin.size} "
            "copies rightly assigned",
            bool(saving.sel(n_seeds=2) > 0),
        ),
        Claim(
            "One reference wins for one seed image",
            "implied",
            f"two are {-float(saving.sel(n_seeds=1)):.1%} longer",
            bool(saving.sel(n_seeds=1) < 0),
        ),
    ]
