"""Does another reading of a transform match the images better? Its header cannot tell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed
from scipy import ndimage

from regeval.engine.tasks import task
from regeval.errors import listed
from regeval.scores.readings import OPPOSITE, Reading, SampledMap, other_readings
from regeval.stack.grid import Grid
from regeval.stack.group import Group, Subject
from regeval.stack.names import drawn_order
from regeval.warps.algebra import fit_affine, sparse_voxels
from regeval.warps.fields import transformed_columns, voxel_map
from regeval.warps.pull import Interpolation, pull_image

AS_READ = "as read"
STILL = "without any transform"
POINTS = {2: 80, 3: 20}  # along each axis
MOST_SUBJECTS = 8  # on which the conventions are tried; the rest are only tried the other way round
MOST_FOR_RARE = 3  # subjects on which the rare readings are tried too
EDGE_MARGIN = 1  # voxels past an image that still take the value at its edge
MOST_GROWTH = 1.7  # the most by which a reading may enlarge or shrink the subject
MOST_BENDING = 0.35  # how far a reading may stray from its affine, over the spread of its points
STANDS_OUT = 1.15  # an inverse among forward fields has this much more mismatch than the median
BETTER = 0.8  # the share of the mismatch that another reading must get below
BETTER_IF_ALIKE = 0.4  # if it only goes further the same way, as a stiffer method's would have to
LEAST_GAIN = 0.02
HELPS = 0.98  # the share of the mismatch without any transform that it must get below
WEAKEST = 2 / 3  # mismatch; in one or two cases, a weaker match is too often chance
AS_WELL = 0.03  # of the mismatch as read
SOUND = 0.4  # of the mismatch without it: a transform that gets below this has no rare fault
SAME_IMAGE = 0.02  # the mismatch that interpolation can leave between two resamplings


class ProbeSamples(NamedTuple):
    """One subject under each reading that was `tried`, and turned out plausible.

    With a target, there are its `mismatches` with that, and how `unlike` it is as an image.
    Without, there are its `details`, to hold against the other subjects'. `alike` names the
    readings that move points the way that the present one does.
    """

    source: str
    tried: set[str]
    alike: set[str]
    mismatches: dict[str, float]
    unlike: dict[str, float]
    details: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Probe:
    """Samples one subject at a few thousand voxels of the `grid`.

    The `alternatives` are the other readings, by what a message calls each.
    """

    source: str
    grid: Grid
    image_grid: Grid
    alternatives: dict[str, Reading]

    def direction_only(self) -> "Probe":
        return replace(self, alternatives={OPPOSITE: self.alternatives[OPPOSITE]})

    def _sampler(
        self, image: np.ndarray, grid: Grid, is_labels: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function of points (ndim, P). Beyond the image, it gives no label, or else NaN."""
        to_image = voxel_map(self.grid, grid)
        last = np.array(image.shape, np.float32)[:, None] - 1
        sizes = [min(size, POINTS[grid.ndim]) for size in self.grid.shape]
        indices = np.indices(sizes, np.float32)
        interpolation: Interpolation = "nearest" if is_labels else "linear"

        def values_at(points: np.ndarray) -> np.ndarray:
            ends = transformed_columns(points, to_image)
            if not is_labels:  # a sound transform may just miss an outer slice
                inside = np.clip(ends, 0, last)
                ends = np.where(np.abs(ends - inside) <= EDGE_MARGIN, inside, np.nan)
            vectors = np.moveaxis(ends.reshape(indices.shape) - indices, 0, -1)
            return pull_image(image, vectors, np.eye(grid.ndim + 1), interpolation)

        return values_at

    def sample(
        self,
        field: np.ndarray,
        image: np.ndarray,
        target: tuple[np.ndarray, Grid] | None,
        is_labels: bool = False,
    ) -> ProbeSamples:
        ndim = self.grid.ndim
        present = SampledMap.of(field, sparse_voxels(self.grid.shape, POINTS[ndim]))
        values_at = self._sampler(image, self.image_grid, is_labels)
        values = {AS_READ: values_at(present.ends), STILL: values_at(present.starts)}
        wanted = None if target is None else self._sampler(*target, is_labels)(present.starts)
        mismatch_of = _label_mismatch if is_labels else _image_mismatch
        is_sound = False
        if wanted is not None:
            as_read, still = (mismatch_of(one, wanted) for one in values.values())
            is_sound = as_read < max(SOUND * still, LEAST_GAIN)
        tried = {
            name: one for name, one in self.alternatives.items() if not (is_sound and one.is_rare)
        }
        points, alike = _plausible_ends(present, tried)
        values |= {name: values_at(others) for name, others in points.items()}
        found = ProbeSamples(self.source, set(self.alternatives), alike, {}, {}, {})
        if wanted is None:  # in half precision, since every subject's are kept
            details = {name: _detail(one).astype(np.float16) for name, one in values.items()}
            return found._replace(details=details)
        mismatches = {name: mismatch_of(one, wanted) for name, one in values.items()}
        # Among so many readings, one may come nearer by chance. The right one is a peak.
        steps = np.vstack([np.eye(ndim), -np.eye(ndim)]).astype(np.float32)[..., None]
        for name, others in points.items():
            if BETTER_IF_ALIKE * as_read < mismatches[name] < BETTER * as_read:
                nearby = min(mismatch_of(values_at(others + step), wanted) for step in steps)
                if nearby < mismatches[name] - LEAST_GAIN:
                    mismatches[name] = as_read
        unlike = {name: _unlike(one, wanted) for name, one in values.items()}
        return found._replace(mismatches=mismatches, unlike=unlike)

    def part_of(self, samples: ProbeSamples) -> ProbeSamples | None:
        """What this probe would give, from one of the same images that tried as much or more."""
        tried = set(self.alternatives)
        if not tried <= samples.tried:
            return None
        mismatches, unlike = (
            {name: value for name, value in values.items() if name in (AS_READ, STILL, *tried)}
            for values in (samples.mismatches, samples.unlike)
        )
        return ProbeSamples(self.source, tried, samples.alike & tried, mismatches, unlike, {})


class Probed(NamedTuple):
    """A field and its image, whose other readings are worked out only once they are needed."""

    field: Subject
    image: Subject

    def at_place(self, place: int = 0) -> Probe:
        """With fewer readings, the later that its subject comes among the `probed_places`."""
        field, image = self
        readings = other_readings(field, image, with_conventions=place < MOST_SUBJECTS)
        if place >= MOST_FOR_RARE:
            readings = {name: one for name, one in readings.items() if not one.is_rare}
        probe = Probe(field.source, field.grid, image.grid, readings)
        return probe if place < MOST_SUBJECTS else probe.direction_only()


def probed_places(names: Sequence[str]) -> dict[str, int]:
    """Which subjects get every reading depends on their names, and not on their order."""
    return {names[index]: place for place, index in enumerate(drawn_order(names))}


def _plausible_ends(
    present: SampledMap, readings: dict[str, Reading]
) -> tuple[dict[str, np.ndarray], set[str]]:
    """Where each plausible reading leads, and which of them move points as the present one does."""
    known = np.isfinite(present.ends).all(axis=0)
    points = {}
    alike = set()
    for name, reading in readings.items() if known.sum() > len(present.ends) else ():
        others = reading.ends(present)
        both = known & np.isfinite(others).all(axis=0)
        kept = slice(None) if both.all() else both
        starts = present.starts[:, kept]
        if 2 * both.sum() > known.sum() and _is_plausible(starts, others[:, kept]):
            points[name] = others
            if _correlation(present.ends[:, kept] - starts, others[:, kept] - starts) > 0.9:
                alike.add(name)
    return points, alike


def _is_plausible(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether a registration could have given this map: it is near an affine of a fair size."""
    stride = max(starts.shape[1] // 500, 1) | 1
    starts, ends = starts[:, ::stride], ends[:, ::stride]
    affine = fit_affine(starts.T, ends.T)
    linear = affine[:-1, :-1]
    size = float(abs(np.linalg.det(linear)) ** (1 / len(linear)))
    is_sized = abs(math.log(size or 1e-9)) < math.log(MOST_GROWTH) and np.linalg.cond(linear) < 50
    off_the_affine = (ends - transformed_columns(starts, affine)).var(axis=1).sum()
    return bool(is_sized and off_the_affine < MOST_BENDING**2 * ends.var(axis=1).sum())


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """About zero, and not about the means."""
    norms = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.vdot(a, b) / norms) if norms else 0.0


@cache
def _blurring_matrix(length: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(length), 3)


def _blurred(values: np.ndarray) -> np.ndarray:
    """On so few points, a product along each axis is several times as quick as `blurred`."""
    shape = values.shape
    for length in shape:
        values = values.reshape(length, -1).T @ _blurring_matrix(length)
    return values.reshape(shape)


def _detail(values: np.ndarray) -> np.ndarray:
    """Zero where they are NaN, and with no edge there."""
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(values.shape)
    clipped = np.where(known, np.minimum(values, np.percentile(values[known], 99.5)), 0)
    clipped = clipped.astype(float)
    shares = 1 if known.all() else np.maximum(_blurred(known * 1.0), 1e-6)
    detail = known * (clipped - _blurred(clipped) / shares)
    return detail / (np.linalg.norm(detail) or 1)


def _image_mismatch(found: np.ndarray, wanted: np.ndarray) -> float:
    """Where both are known. A match on under half of the target counts for less."""
    both = np.isfinite(found) & np.isfinite(wanted)
    share = both.sum() / max(np.isfinite(wanted).sum(), 1)
    details = (_detail(np.where(both, one, np.nan)) for one in (found, wanted))
    return 1 - abs(_correlation(*details)) * math.sqrt(min(2 * share, 1))


def _label_mismatch(found: np.ndarray, wanted: np.ndarray) -> float:
    n_labelled = np.count_nonzero(found) + np.count_nonzero(wanted)
    return 1 - 2 * np.count_nonzero((found == wanted) & (wanted != 0)) / max(int(n_labelled), 1)


def _mismatch(detail: np.ndarray, target: np.ndarray) -> float:
    """A target of another contrast may be the negative."""
    return 1 - abs(_correlation(detail, target))


def _mismatches(samples: Sequence[ProbeSamples], name: str, others_as: str = "") -> np.ndarray:
    """Of each subject under a reading: with its target, or else with the other subjects. Those
    are under the same reading, unless `others_as` names another. NaN if it lacks the reading."""
    others_as = others_as or name
    total = sum(np.float64(one.details[others_as]) for one in samples if one.details)

    def mismatch_of(sample: ProbeSamples) -> float:
        if name not in sample.details:
            return sample.mismatches.get(name, np.nan)
        return _mismatch(sample.details[name].astype(float), total - sample.details[others_as])

    return np.array(list(map(mismatch_of, samples)))


def _is_better(theirs: np.ndarray, ours: np.ndarray, is_alike: bool) -> bool:
    share = BETTER_IF_ALIKE if is_alike else BETTER
    is_far_better = theirs.mean() < min(share * ours.mean(), ours.mean() - LEAST_GAIN)
    return bool(is_far_better and np.mean(theirs <= ours) >= 0.75)


def _better_reading(samples: Sequence[ProbeSamples]) -> tuple[str, float, float] | None:
    """Its name, and the mismatch under it and as read."""
    found = []
    names = dict.fromkeys(name for one in samples for name in (*one.mismatches, *one.details))
    for name in list(names)[2:]:  # after as read, and still
        tried = [one for one in samples if name in one.mismatches or name in one.details]
        if len(tried) < min(len(samples), 3):
            continue
        ours = _mismatches(tried, AS_READ)
        theirs = _mismatches(tried, name)
        # A reading that merely undoes a bad transform's harm explains nothing.
        helps = theirs.mean() < HELPS * _mismatches(tried, STILL).mean()
        helps &= len(tried) >= 3 or theirs.mean() < WEAKEST
        if helps and _is_better(theirs, ours, any(name in sample.alike for sample in tried)):
            found.append((name, float(theirs.mean()), float(ours.mean())))
    # Of readings that match about as well, the first is the most usual.
    best = min((theirs / ours for _, theirs, ours in found), default=0)
    return next((one for one in found if one[1] / one[2] < best + AS_WELL), None)


def convention_warnings(
    samples: Sequence[ProbeSamples], what: str, is_labels: bool = False
) -> list[str]:
    """Warnings about the transforms that `what` names."""
    if len(samples) < 3 and any(sample.details for sample in samples):
        return []
    if better := _better_reading(samples):
        name, theirs, ours = better
        return [
            f"{what} may be misread: the {'labels' if is_labels else 'images'} match better if "
            f"{samples[0].source} and its like are read {name}. The mismatch falls from {ours:.2f} "
            f"to {theirs:.2f}"
        ]
    # Single subjects may match the rest, or their target, far better the other way round.
    as_read = _mismatches(samples, AS_READ)
    opposite = _mismatches(samples, OPPOSITE, others_as=AS_READ)
    suspects = np.flatnonzero(as_read > STANDS_OUT * np.median(as_read)).tolist()
    reversed_ones = [
        samples[index].source
        for index in suspects
        if _is_better(opposite[[index]], as_read[[index]], is_alike=False)
    ]
    if reversed_ones:
        return [f"{listed(reversed_ones, 3)} may be an inverse, as it matches better {OPPOSITE}"]
    return []


def _unlike(found: np.ndarray, warped: np.ndarray) -> float:
    """Where the tool's image is not zero, since it may have been masked."""
    kept = (warped != 0) & np.isfinite(warped)
    found = np.nan_to_num(found)
    if not kept.any():
        return 1.0
    return 1 - _correlation(found[kept] - found[kept].mean(), warped[kept] - warped[kept].mean())


def warped_image_warnings(samples: Sequence[ProbeSamples], what: str) -> list[str]:
    """Warnings, for samples whose targets are the images as the tool itself warped them."""
    differing = {one.source: one.unlike for one in samples if one.unlike[AS_READ] > SAME_IMAGE}
    if not differing:
        return []
    gaps = max(differing.values(), key=len)
    best = min(filter(STILL.__ne__, gaps), key=lambda name: round(gaps[name], 3))
    advice = f"they agree if it is read {best}"
    if gaps[best] > SAME_IMAGE:
        advice = "check that they are of the same registration, and that no stage is missing"
    return [
        f"{what} may be misread: {listed(differing, 3)} does not give the tool's own warped image "
        f"(correlation {1 - gaps[AS_READ]:.2f}); {advice}"
    ]


def plan_sample(
    probe: Probe, field: Subject, image: Subject, target: Subject | None, is_labels: bool = False
) -> Delayed:
    against = target and (target.data, target.grid)
    return task(probe.sample, field.data, image.data, against, is_labels=is_labels)


def plan_samples(
    fields: Group, images: Group, targets: Sequence[Subject | None], is_labels: bool = False
) -> list[Delayed]:
    """A task for each subject's `ProbeSamples`. All three are in one order."""
    places = probed_places(fields.names)
    tasks = []
    for field, image, target in zip(fields, images, targets, strict=True):
        probe = Probed(field, image).at_place(places[field.name])
        tasks.append(plan_sample(probe, field, image, target, is_labels))
    return tasks
