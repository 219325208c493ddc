"""The aligned frame: a reference, every subject's affine to it, and the way back to fields.

It also warns of any subject that a registration leaves less like the reference than it was.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import polar

from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed, warn
from regeval.registration.affine import DETAIL_LEVELS, by_headers, register_affine
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.names import match_names
from regeval.warps.algebra import lazy_fields
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.jacobian import unfolded
from regeval.warps.working import (
    Aligned,
    WorkingImage,
    level_steps,
    local_detail,
    scale_and_shift,
    shared_weights,
    with_mask,
    working_image,
)

ALIGNMENTS = ("affine", "rigid", "always", "none")
LEAST_SPREAD = 0.25  # of the values in a mask: about that of a whole working image
NOTICEABLE = 0.02  # a fall in correlation that is worth a warning


@dataclass(frozen=True, eq=False)
class AlignedFrame:
    """Deformable methods work on a `box` cut from the output `grid` at `corner`.

    `matrices` map the box's voxels to each subject's working image.
    """

    names: list[str]
    images: list[WorkingImage]
    reference: int
    grid: Grid
    corner: np.ndarray
    box: Grid
    matrices: list[np.ndarray]

    def aligned(self) -> list[Aligned]:
        """Each working image on the box, on the reference's scale of intensities."""
        indices = self.box.indices()
        pairs = zip(self.images, self.matrices, strict=True)
        subjects = [image.at(transformed(indices, matrix)) for image, matrix in pairs]
        return [_matched(subject, subjects[self.reference]) for subject in subjects]

    def fields(
        self, deformations: Sequence[np.ndarray | None], *, as_they_are: bool = False
    ) -> xr.DataArray:
        """Lazy fields on the whole grid, from each subject's deformation of the box.

        Deformations of the whole grid can be taken `as_they_are`, with any folds.
        """
        shared = {"corner": None if as_they_are else self.corner, "grid": self.grid}
        tasks = [
            task(_whole_field, deformation=deformation, matrix=matrix, **shared)
            for deformation, matrix in zip(deformations, self.reference_points(), strict=True)
        ]
        return lazy_fields(tasks, self.grid, self.names)

    def reference_points(self) -> list[np.ndarray]:
        """Each subject's affine as a map from the grid's voxels to the grid's voxels."""
        to_box = scale_and_shift(1, -self.corner)
        return [
            np.linalg.solve(voxel_map(self.grid, image.grid), image.to_original @ matrix @ to_box)
            for image, matrix in zip(self.images, self.matrices, strict=True)
        ]


def _mean_and_spread(image: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = float(np.average(image, weights=weights))
    return mean, float(np.sqrt(np.average((image - mean) ** 2, weights=weights))) or 1.0


def _matched(subject: Aligned, reference: Aligned) -> Aligned:
    if reference.mask is None:
        gain = reference.image.mean() / (subject.image.mean() or 1)
        return subject._replace(image=subject.image * gain)
    # What lies outside the masks has had its say in each image's scale, and must lose it.
    weights = shared_weights(subject.mask, reference.mask)
    if weights is None or not weights.any():
        weights = reference.mask
    mean, spread = _mean_and_spread(subject.image, weights)
    wanted_mean, wanted_spread = _mean_and_spread(reference.image, weights)
    matched = wanted_mean + (subject.image - mean) * (wanted_spread / spread)
    if subject.mask is not None:
        # Smoothing reaches across the mask's edge, and must find nothing there to pull on.
        matched += (1 - subject.mask) * (reference.image - matched)
    boost = max(LEAST_SPREAD / _mean_and_spread(reference.image, reference.mask)[1], 1)
    return subject._replace(image=matched * boost)


def _whole_field(
    *, deformation: np.ndarray | None, corner: np.ndarray | None, grid: Grid, matrix: np.ndarray
) -> np.ndarray:
    indices = points = grid.indices()
    if deformation is not None and corner is not None:
        beyond = np.array(grid.shape) - corner - deformation.shape[:-1]
        padded = np.pad(deformation, [*zip(corner, beyond, strict=True), (0, 0)], "edge")
        deformation = unfolded(padded)
    if deformation is not None:
        points = endpoints(deformation)
    return np.ascontiguousarray(transformed(points, matrix) - indices)


def _affines_to(
    reference: int,
    images: list[WorkingImage],
    align: str,
    cache: Path | None,
    takes_slight: bool = False,
) -> list[np.ndarray]:
    fixed = images[reference]
    how = {"fixed": fixed, "align": align, "takes_slight": takes_slight}
    tasks: list[Any] = []
    for image in images:
        if image is fixed:
            tasks.append(np.eye(fixed.grid.ndim + 1))
        elif align == "none":
            tasks.append(by_headers(fixed, image))
        else:
            tasks.append(cached_task(cache, register_affine, moving=image, **how))
    return compute(tasks, "Affine")


def _distances_to_mean(images: list[WorkingImage], align: str, cache: Path | None) -> np.ndarray:
    """Each subject's distance from the mean image, once all are aligned to the first."""
    first = images[0]
    stride = 2 if first.values.size > 10**5 else 1
    sample = (slice(None, None, stride),) * first.grid.ndim
    # The shift blurs the first image as interpolation does the others.
    indices = Grid.unplaced(first.values.shape).indices()[sample] + 0.25
    if first.mask is not None and first.mask[sample].any():
        indices = indices[first.mask[sample] > 0]
    # Who is typical is a question of shape, so slight poses are taken out too.
    matrices = _affines_to(0, images, align, cache, takes_slight=True)
    pairs = zip(images, matrices, strict=True)
    pulled = [image.at(transformed(indices, matrix)).image for image, matrix in pairs]
    vectors = np.reshape(pulled, (len(images), -1))
    vectors -= vectors.mean(axis=1, keepdims=True)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12
    return np.linalg.norm(vectors - vectors.mean(axis=0), axis=1)


def _named_reference(reference: str, names: list[str]) -> int | None:
    if reference in ("nearest", "farthest") and reference not in names:
        return None
    (index,) = match_names([reference], names)
    if index is None:
        raise InputError(
            f"the reference must be nearest, farthest or a subject ({listed(names)}), not "
            f"{reference!r}"
        )
    return index


def _working_images(subjects: Group, masks: Group | None, voxel_size: float | None) -> list:
    tasks = []
    for index, subject in enumerate(subjects):
        voxel_map(subjects[0].grid, subject.grid, subject.source)  # refuses what no map reaches
        how = {"grid": subject.grid, "source": subject.source, "voxel_size": voxel_size}
        image = task(working_image, subject.data, **how)
        if masks is not None and len(masks) > 1:
            mask = masks[index]
            image = task(with_mask, image, mask.data, grid=mask.grid, source=mask.source)
        tasks.append(image)
    return compute(tasks, "Reading")


def aligned_frame(
    subjects: Group,
    reference: str,
    voxel_size: float | None,
    cache: Path | None,
    *,
    align: str = "affine",
    masks: Group | None = None,
) -> AlignedFrame:
    """`masks` holds one mask for each subject, in their order, or one for the reference."""
    index = _named_reference(reference, subjects.names)
    images = _working_images(subjects, masks, voxel_size)
    if index is None:
        distances = _distances_to_mean(images, align, cache)
        index = int(distances.argmin() if reference == "nearest" else distances.argmax())
    if masks is not None and len(masks) == 1:
        (mask,) = compute([masks[0].data])
        images[index] = with_mask(images[index], mask, grid=masks[0].grid, source=masks[0].source)
    fixed = images[index]
    grid = fixed.grid.resampled(voxel_size) if voxel_size else fixed.grid
    if min(grid.shape) < 4:
        raise InputError(
            f"{subjects[index].source}: a grid of {grid.describe()} is too small to register on"
        )
    to_fixed = np.linalg.solve(fixed.to_original, voxel_map(grid, fixed.grid))
    ends = np.array([np.zeros(grid.ndim), np.array(fixed.values.shape) - 1])
    first, last = transformed(ends, np.linalg.inv(to_fixed))
    corner = np.maximum(np.floor(first + 0.01), 0).astype(int)
    stop = np.minimum(np.ceil(last - 0.01).astype(int) + 1, grid.shape)
    box = Grid(tuple((stop - corner).tolist()), grid.affine)
    from_box = to_fixed @ scale_and_shift(1, corner)
    matrices = [matrix @ from_box for matrix in _affines_to(index, images, align, cache)]
    return AlignedFrame(subjects.names, images, index, grid, corner, box, matrices)


def mean_frame(frame: AlignedFrame) -> AlignedFrame:
    """Give the frame the group's mean size and shape, in place of the reference's.

    Subjects that already lie together also keep their mean position. Otherwise the reference's
    position stays, since the mean of unrelated origins could lie outside the grid.
    """
    ndim = frame.grid.ndim
    spacing = frame.grid.spacing
    middle = (np.array(frame.box.shape) - 1) / 2
    to_mm = scale_and_shift(spacing, -middle * spacing)
    from_grid = to_mm @ scale_and_shift(1, -frame.corner)
    poses = from_grid @ np.array(frame.reference_points()) @ np.linalg.inv(from_grid)
    mean = poses.mean(axis=0)
    is_in_place = np.abs(mean[:-1, -1] / spacing / frame.box.shape).max() < 0.05
    is_upright = np.abs(poses[:, :-1, :-1] - np.eye(ndim)).max() <= 0.3
    if not (is_in_place and is_upright):
        mean = np.eye(ndim + 1)
        mean[:-1, :-1] = np.mean([polar(pose[:-1, :-1])[1] for pose in poses], axis=0)
    correction = np.linalg.solve(mean @ to_mm, to_mm)
    return replace(frame, matrices=[matrix @ correction for matrix in frame.matrices])


def _detail_correlation(subject: Aligned, *, reference: Aligned, spacing: np.ndarray) -> float:
    """Much as the affine stage judges a pose."""
    n_across, n_patches = DETAIL_LEVELS[-1 if len(spacing) == 2 else -2]
    weights = shared_weights(reference.mask, subject.mask)
    n_voxels = reference.image.size if weights is None else weights.sum()
    if not n_voxels > 1:
        return 0.0
    size = (n_voxels * spacing.prod()) ** (1 / len(spacing))
    steps = level_steps(reference.image.shape, spacing, size / n_across / spacing.min())
    widths = size / n_patches / (spacing * steps)
    coarse = (Aligned(one.image, weights).shrunk(steps) for one in (reference, subject))
    first, second = (local_detail(one.image, widths, one.mask) for one in coarse)
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / sizes) if sizes else 0.0


def _on_box(
    image: WorkingImage, matrix: np.ndarray, deformation: np.ndarray | None, box: Grid
) -> Aligned:
    points = box.indices() if deformation is None else endpoints(deformation)
    return image.at(transformed(points, matrix))


def _correlations(frame: AlignedFrame, deformations: Sequence[np.ndarray | None]) -> list[float]:
    """Each subject's correlation with the reference, when all are moved so."""
    moves = list(zip(frame.images, frame.matrices, deformations, strict=True))
    reference = _on_box(*moves[frame.reference], frame.box)
    moved = [task(_on_box, image=i, matrix=m, deformation=d, box=frame.box) for i, m, d in moves]
    correlation = partial(_detail_correlation, reference=reference, spacing=frame.grid.spacing)
    return compute([task(correlation, subject) for subject in moved])


def warn_of_losses(frame: AlignedFrame, deformations: Sequence[np.ndarray | None]) -> None:
    fixed = frame.images[frame.reference]
    to_fixed = frame.matrices[frame.reference]
    as_supplied = [by_headers(fixed, image) @ to_fixed for image in frame.images]
    before = _correlations(replace(frame, matrices=as_supplied), [None] * len(as_supplied))
    after = _correlations(frame, deformations)
    losses = [
        f"{name} ({start:.2f} to {end:.2f})"
        for name, start, end in zip(frame.names, before, after, strict=True)
        if end < start - NOTICEABLE
    ]
    if losses:
        warn(
            f"the registration ended worse than it began, by correlation of local detail with "
            f"{frame.names[frame.reference]}, for {', '.join(losses)}. Look at the result, and try "
            "a mask or another method"
        )
