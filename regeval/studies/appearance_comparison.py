"""Comparing registrations by their full appearance models: by number of modes, and Table I."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from regeval.api.measures import AppearanceModel, appearance_scores
from regeval.engine.jit import finite_kernel
from regeval.engine.tasks import compute, progress, sent_once, task
from regeval.errors import check_count, check_positive
from regeval.models.appearance import model_samples, shuffle_scores
from regeval.stack.group import GroupLike
from regeval.stack.stacks import spatial_dims, subjects_of
from regeval.studies.algorithms import as_stacks
from regeval.studies.claims import Claim, above_zero, all_of, if_enough, is_enough
from regeval.warps.algebra import into_frame
from regeval.warps.foreground import levels_of, without_padding
from regeval.warps.pull import warp
from regeval.warps.working import box_round

TASK_SAMPLES = 20  # the samples that one task synthesises
MOST_VOXELS = 150_000  # volumes are strided down to this, or synthesis would take hours

PAPERS_SLICES = 104
PAPERS_VOLUMES = 36
RARELY = 0.1  # of an even share: our reading of "not at all, or only very infrequently"
MDL_VARIANTS = ("mdl", "mdl constrained")
BASELINE = "mdl pairwise"
WITH_GAIN = "raw, gain left in"
WITHOUT_REFERENCES = "specificity_without_references"


@finite_kernel
def _absolute_differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sums = np.empty((len(first), len(second)), np.float32)
    for b in range(len(second)):
        for a in range(len(first)):
            total = np.float32(0)
            for i in range(first.shape[1]):
                total += abs(first[a, i] - second[b, i])
            sums[a, b] = total
    return sums


def _nearest(
    trainings: np.ndarray, *, draw: Callable[[range], np.ndarray], samples: range
) -> np.ndarray:
    """(samples, sets): the training image of each set with the least mean absolute difference."""
    rows = trainings.reshape(trainings.shape[0] * trainings.shape[1], -1)
    drawn = draw(samples).reshape(len(samples), -1)
    return _absolute_differences(drawn, rows).reshape(len(samples), *trainings.shape[:2]).argmin(-1)


def nearest_counts(
    trainings: np.ndarray, draw: Callable[[range], np.ndarray], n_samples: int
) -> np.ndarray:
    """(sets, subjects). Each sample is made once, for all the sets of training images."""
    every = range(check_count("n_samples", n_samples, 2))
    shared = sent_once(trainings)
    tasks = [
        task(_nearest, shared, draw=draw, samples=every[first : first + TASK_SAMPLES])
        for first in every[::TASK_SAMPLES]
    ]
    nearest = np.concatenate(compute(tasks, "Synthesising"))
    return np.array([np.bincount(indices, minlength=trainings.shape[1]) for indices in nearest.T])


def with_gains(images: np.ndarray, spread: float, seed: int) -> np.ndarray:
    """Each image scaled about its darkest level, by a log-normal gain."""
    gains = np.exp(spread * np.random.default_rng([seed, 1]).standard_normal(len(images)))
    darks = images.reshape(len(images), -1).min(axis=1)
    return np.asarray(((images.T - darks) * gains + darks).T, np.float32, order="C")


def _crop_to_foreground(images: GroupLike, fields: xr.DataArray) -> xr.DataArray:
    """The fields, cut to the head and strided, so that all models have one small grid."""
    mean = warp(images, fields).mean("subject").to_numpy()
    mean = without_padding(mean)
    first, stop = box_round(levels_of(mean, "the mean image").is_foreground(mean))
    first = np.maximum(first, 0)
    stop = np.minimum(stop, mean.shape)
    excess = np.prod(stop - first) / MOST_VOXELS
    stride = int(np.ceil(excess ** (1 / mean.ndim)))
    bounds = zip(spatial_dims(fields), first, stop, strict=True)
    box = {dim: slice(start, end, stride) for dim, start, end in bounds}
    return fields.isel(box).compute()


def _models(images: GroupLike, fields: Mapping[str, xr.DataArray]) -> Iterator[AppearanceModel]:
    fields = as_stacks(images, fields)
    first = next(iter(fields.values()))
    target = _crop_to_foreground(images, first)
    for method_fields in progress(fields.values(), "Appearance models"):
        common = into_frame(method_fields, target, first.attrs["reference"]).compute()
        yield AppearanceModel(images, common)


def by_modes(
    images: GroupLike,
    fields: Mapping[str, xr.DataArray],
    mode_counts: Sequence[int],
    radius: float,
    n_samples: int,
    seed: int,
) -> xr.Dataset:
    """`model_specificity` and `model_generalisation`, with errors, by method and mode count."""
    fields = as_stacks(images, fields)
    n_subjects = len(next(iter(fields.values())))
    counts = sorted({min(count, n_subjects - 1) for count in mode_counts})
    references = sorted({stack.attrs["reference"] for stack in fields.values()})

    def scores_of(model: AppearanceModel, n_modes: int) -> xr.Dataset:
        scores = appearance_scores(model, [radius], n_samples, n_modes=n_modes, seed=seed)
        share = scores.voronoi_count.sel(subject=references).sum("subject") / n_samples
        scores = scores.drop_dims("subject").assign(share_of_references=share)
        # A pairwise method bends all images to look like its reference, and so its samples do too.
        # That is a training image, so in the control no sample may count it as its nearest.
        others = model.images.drop_sel(subject=references).to_numpy()
        if len(others) >= 3:
            draw = partial(model_samples, model, scores.n_modes, seed)
            control = shuffle_scores(others, draw, n_samples, [radius])
            scores[WITHOUT_REFERENCES] = control.specificity
            scores[f"{WITHOUT_REFERENCES}_stderr"] = control.specificity_stderr
        return scores

    rows = []
    for model in _models(images, fields):
        rows.append(xr.concat([scores_of(model, count) for count in counts], "n_modes"))
    results = xr.concat(rows, "registration").squeeze("radius", drop=True).drop_attrs()
    results = results.rename({name: f"model_{name}" for name in results.data_vars})
    results = results.assign_coords(registration=list(fields), n_modes=counts)
    return results.assign_attrs(radius=radius, n_model_subjects=n_subjects)


def voronoi_populations(
    images: GroupLike,
    fields: Mapping[str, xr.DataArray],
    n_samples: int,
    seed: int,
    *,
    gain_spread: float = 0,
) -> xr.DataArray:
    """How many samples lie nearest to each training image, before and after projecting it.

    A model takes each image's gain out. With a `gain_spread`, the samples are also held against
    training images in which simulated gains have been left.
    """
    check_positive("gain_spread", gain_spread, or_zero=True)
    rows = []
    for model in _models(images, fields):
        trainings = {"raw": model.images.to_numpy(), "projected": model.project().to_numpy()}
        if gain_spread:
            trainings[WITH_GAIN] = with_gains(trainings["raw"], gain_spread, seed)
        draw = partial(model_samples, model, len(model.variances), seed)
        rows.append(nearest_counts(np.array(list(trainings.values())), draw, n_samples))
    coords = {
        "registration": list(fields),
        "training": list(trainings),
        "subject": subjects_of(model.images),
    }
    return xr.DataArray(np.array(rows), coords, name="voronoi_count")


def _leads(results: xr.Dataset, measure: str, names: list[str], rival: str) -> xr.DataArray:
    """How far each method is below the rival at each number of modes, in the papers' errors."""
    values = results[f"model_{measure}"]
    errors = results[f"model_{measure}_stderr"]
    gaps = values.sel(registration=rival, drop=True) - values.sel(registration=names)
    both = errors.sel(registration=rival, drop=True) ** 2 + errors.sel(registration=names) ** 2
    return gaps / both**0.5


def _ahead_claim(
    words: tuple[str, str], results: xr.Dataset, measure: str, names: list[str], rival: str
) -> Claim:
    if not names or rival not in results.registration or f"model_{measure}" not in results:
        return Claim(*words, f"needs mode counts, {rival} and a method to set against it", None)
    leads = _leads(results, measure, names, rival).values.ravel()
    outcomes = [above_zero(lead, 1, results.n_model_subjects) for lead in leads]
    ours = f"ahead in {outcomes.count(True)} of {len(outcomes)} comparisons"
    ours += f", and behind in {outcomes.count(False)}"
    # These errors leave out the choice of subjects, which decides much in a small group.
    has_enough = is_enough(results.n_model_subjects, PAPERS_SLICES)
    return Claim(*words, ours, if_enough(all_of(outcomes) is True, has_enough))


def _alike_claim(
    words: tuple[str, str], results: xr.Dataset, measure: str, names: list[str], rival: str
) -> Claim:
    if not names or rival not in results.registration or "n_modes" not in results.dims:
        return Claim(*words, f"needs mode counts, {rival} and a method that differs from it", None)
    leads = abs(_leads(results, measure, names, rival))
    is_apart = above_zero(float(leads.max()), 1, results.n_model_subjects, leads.size) is True
    holds = if_enough(not is_apart, is_enough(results.n_model_subjects, PAPERS_SLICES))
    return Claim(*words, f"at most {float(leads.max()):.1f} standard errors apart", holds)


def _voronoi_claims(counts: xr.DataArray) -> list[Claim]:
    """Among the non-rigid methods, as in Table I."""
    if counts.sizes["registration"] > 1:
        counts = counts.drop_sel(registration="affine", errors="ignore")
    shares = counts / counts.sum("subject")
    is_rare = shares < RARELY / counts.sizes["subject"]
    rare = is_rare.mean(["subject", "registration"]).to_series()
    top = shares.max(["subject", "registration"]).to_series()
    has_enough = is_enough(counts.sizes["subject"], PAPERS_VOLUMES)
    claims = []
    for raw, condition in {"raw": "gain taken out", WITH_GAIN: "gain left in"}.items():
        if raw not in rare:
            continue
        is_evener = rare["projected"] <= rare[raw] and top["projected"] < top[raw]
        claims += [
            Claim(
                f"Over a quarter of the raw training images are rarely the nearest ({condition})",
                "about 40%",
                f"{rare[raw]:.0%} get under a tenth of an even share",
                if_enough(rare[raw] > 0.25, has_enough),
            ),
            Claim(
                f"Projection evens the Voronoi cells out ({condition})",
                "largest share from 50% to 12%",
                f"rare from {rare[raw]:.0%} to {rare['projected']:.0%}; largest share from "
                f"{top[raw]:.0%} to {top['projected']:.0%}",
                if_enough(is_evener, has_enough),
            ),
        ]
    return claims


def appearance_claims(results: xr.Dataset) -> list[Claim]:
    scores = results.specificity.to_series()
    # With few knots the constraint may never bind, and one registration would count twice.
    variants = scores.filter(MDL_VARIANTS).drop_duplicates().index.tolist()
    non_rigid = scores.drop_duplicates().index.difference(["affine"])
    ahead = "By appearance specificity: groupwise MDL beats pairwise", "at every number of modes"
    control = "It does so if no sample may count a reference as its nearest", "not tried"
    alike = "Appearance generalisation cannot tell them apart", "too insensitive"
    close = (
        "Appearance specificity cannot tell the two groupwise variants apart",
        "no significant gap",
    )
    affine = "By appearance specificity: non-rigid beats affine", "assumed"
    return [
        _ahead_claim(ahead, results, "specificity", variants, BASELINE),
        _ahead_claim(control, results, WITHOUT_REFERENCES, variants, BASELINE),
        _alike_claim(alike, results, "generalisation", variants, BASELINE),
        _alike_claim(close, results, "specificity", variants[1:], MDL_VARIANTS[0]),
        _ahead_claim(affine, results, "specificity", non_rigid.tolist(), "affine"),
        *_voronoi_claims(results.voronoi_count),
    ]
