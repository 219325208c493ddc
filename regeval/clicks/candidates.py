"""A large even sample of the points that could be clicked, and how far methods differ at each."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import ndimage

from regeval.clicks.inputs import CasePoints, Inputs, Job, MethodField, by_case, compute_jobs
from regeval.comparison.prepare import find_mask
from regeval.comparison.reader import FileRef, Reader, Stored, TaskFiles, files_of_cases
from regeval.comparison.record import check_unchanged
from regeval.engine.rows import RowStore
from regeval.engine.tasks import sent_once
from regeval.errors import InputError, listed, warn
from regeval.matching.pyramid import Apertures, UnitImage, on_unit_scale
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import nearest
from regeval.warps.smoothing import blurred

WINDOW = 1.5  # voxels: the Gaussian width of the structure tensor
EDGE_SHARE = 0.05  # a straight edge fixes a point in one direction only
FLAT = {75: 0.25, 99: 0.06}  # by percentile of the strengths: the share of it that is still flat
LEAST_PREFERENCE = 0.3

N_CANDIDATES = 120_000  # over all cases
LEAST_A_CASE = 50
SPARE = 5  # times as many places are tried on a group's grid, most of which may be background

# Points, the preference for each, and the largest distance in mm between two predictions of each.
Candidates = tuple[CasePoints, np.ndarray, np.ndarray]


def corner_strengths(image: UnitImage, points: np.ndarray) -> np.ndarray:
    """At voxels (K, ndim): the root of the structure tensor's least eigenvalue, and a little of its
    largest. The edge of what is missing is no feature."""
    widths = image.spacing.min() / image.spacing
    axes = np.flatnonzero(np.array(image.values.shape) > 2)
    smooth = blurred(image.values, widths)
    is_inner = image.weights > 0
    if not is_inner.all():
        is_inner = ndimage.minimum_filter(is_inner, 2 * np.ceil(3 * widths).astype(int) + 1)
    slopes = [np.gradient(smooth, axis=axis) * is_inner for axis in axes]
    tensors = np.zeros((len(points), len(axes), len(axes)))
    for row, column in combinations_with_replacement(range(len(axes)), 2):
        products = blurred(slopes[row] * slopes[column], WINDOW * widths)
        tensors[:, column, row] = products[tuple(points.T)]
    eigenvalues = np.maximum(np.linalg.eigvalsh(tensors), 0)
    return np.sqrt(eigenvalues[:, 0] + EDGE_SHARE * eigenvalues[:, -1])


def preferences(strengths: np.ndarray) -> np.ndarray:
    """Zero where the image is flat, and rising to one at the median of the other points.

    >>> preferences(np.array([0.01, 0.5, 1, 1, 2])).round(2).tolist()
    [0.0, 0.53, 1.0, 1.0, 1.0]
    """
    flat = max(share * np.percentile(strengths, percent) for percent, share in FLAT.items())
    has_feature = strengths > flat
    if not has_feature.any():
        return np.zeros(len(strengths))
    ramp = np.interp(strengths, [flat, np.median(strengths[has_feature])], [LEAST_PREFERENCE, 1])
    return has_feature * ramp


def _some_voxels(region: np.ndarray, count: int, seed: int) -> np.ndarray:
    places = np.flatnonzero(region)
    chosen = np.random.default_rng(seed).choice(places, min(count, len(places)), replace=False)
    return np.transpose(np.unravel_index(chosen, region.shape))


def _with_features(image: UnitImage, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that a person could find again, and the preference for each."""
    found = preferences(corner_strengths(image, voxels)) if len(voxels) else np.zeros(0)
    return voxels[found > 0], found[found > 0]


def _of_a_pair(
    files: Sequence[Stored],
    *,
    images: tuple[FileRef, FileRef],
    mask: FileRef | None,
    signature: float,
    count: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    reader = Reader(files)
    fixed, moving = images
    sources = f"{fixed.source} or {moving.source}"
    check_unchanged(sources, signature, reader.original(moving), reader.original(fixed))
    image, foreground = on_unit_scale(reader.original(fixed), fixed.grid.spacing)
    other, _ = on_unit_scale(reader.original(moving), moving.grid.spacing)
    if image is None or other is None:
        return np.zeros((0, fixed.grid.ndim), int), np.zeros(0)
    to_moving = voxel_map(fixed.grid.as_placed(), moving.grid)
    image, _ = Apertures(image, other, to_moving).removed(is_strict=True)
    region = (reader.read_mask(mask) if mask else foreground) & (image.weights > 0)
    return _with_features(image, _some_voxels(region, count, seed))


def _of_a_subject(
    files: Sequence[Stored],
    region: np.ndarray,
    *,
    original: FileRef,
    transform: MethodField,
    is_masked: bool,
    count: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """They are spread evenly over the `region` of the group's grid, and carried to the subject."""
    reader = Reader(files)
    check_unchanged(original.source, transform.signature.images, reader.original(original))
    image, foreground = on_unit_scale(reader.original(original), original.grid.spacing)
    if image is None:
        return np.zeros((0, original.grid.ndim), int), np.zeros(0)
    places = _some_voxels(region, SPARE * count, seed)
    ends = transformed(places + transform.field(reader)[tuple(places.T)], transform.to_image)
    ends = np.rint(ends[np.isfinite(ends).all(axis=1)])
    is_wanted = nearest(image.weights > 0 if is_masked else foreground, ends)
    return _with_features(image, ends[is_wanted][:count].astype(int))


def _pair_jobs(inputs: Inputs, count: int) -> Iterator[Job]:
    first = inputs.request.methods[0]
    of_a_pair = partial(_of_a_pair, count=count)
    for index, case in enumerate(inputs.cases):
        assert case.fixed
        files = TaskFiles()
        images = files.add(case.fixed.image), files.add(case.inputs[first].image)
        mask = case.fixed.mask and files.add(case.fixed.mask)
        signature = inputs.signature(index, first).images
        yield files, partial(of_a_pair, images=images, mask=mask, signature=signature, seed=index)


def _subject_jobs(inputs: Inputs, count: int) -> Iterator[Job]:
    space = inputs.request.space
    assert space
    mask = find_mask(space, files_of_cases(inputs.cases), RowStore(None))
    region = sent_once(np.ones(space.grid.shape, bool) if mask is None else mask)
    of_a_subject = partial(_of_a_subject, region, is_masked=mask is not None, count=count)
    for index, shown in enumerate(inputs.moving):
        files = TaskFiles()
        transform = inputs.transform(index, inputs.request.methods[0], files)
        transform = transform._replace(to_image=np.linalg.solve(shown.to_file, transform.to_image))
        original = files.add(shown.subject)
        yield files, partial(of_a_subject, original=original, transform=transform, seed=index)


def _findable_points(inputs: Inputs) -> tuple[CasePoints, np.ndarray]:
    n_cases = len(inputs.cases)
    count = max(N_CANDIDATES // n_cases, LEAST_A_CASE)
    jobs = (_subject_jobs if inputs.is_group else _pair_jobs)(inputs, count)
    voxels, preference = zip(*compute_jobs(list(jobs), "Points"), strict=True)
    case = np.repeat(np.arange(n_cases), list(map(len, voxels)))
    moving_case = case
    if inputs.is_group:  # any other subject
        moving_case = (case + np.random.default_rng(0).integers(1, n_cases, len(case))) % n_cases
    pairs = zip(voxels, inputs.fixed, strict=True)
    in_files = np.concatenate([transformed(some, image.to_file) for some, image in pairs])
    return CasePoints(case, moving_case, in_files), np.concatenate(preference)


def find_candidates(inputs: Inputs, methods: Sequence[str]) -> Candidates:
    """They have a feature, lie in the mask or else the foreground, and may have a match."""
    points, preference = _findable_points(inputs)
    ends = inputs.predictions(points, methods, fills=False)
    is_kept = np.isfinite(ends).all(axis=(0, 2))
    for case, rows in by_case(points.moving_case).items():
        is_kept[rows] &= inputs.moving[case].holds(ends[:, rows]).any(axis=0)
    if not is_kept.any():
        raise InputError("no point has a feature that could be found again in the other image")
    points = points.select(is_kept)
    if lacking := np.setdiff1d(np.arange(len(inputs.cases)), points.case).tolist():
        names = listed(inputs.cases[case].name for case in lacking)
        warn(f"no point of {names} has a feature that could be found again, so none is drawn there")
    disagreement = np.zeros(len(points.case))
    for first, second in combinations(ends[:, is_kept], 2):
        disagreement = np.maximum(disagreement, inputs.lengths(points, first - second))
    return points, preference[is_kept], disagreement
