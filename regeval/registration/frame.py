"""The aligned frame: a reference, every subject's affine to it, and the way back to fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import polar

from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.core.names import partners
from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, lazy_stack, task
from regeval.errors import InputError, listed
from regeval.registration.affine import register_affine
from regeval.warps.fields import endpoints, make_fields, transformed, voxel_map
from regeval.warps.resample import linear
from regeval.warps.unfold import unfolded
from regeval.warps.working import WorkingImage, scale_and_shift, working_image


@dataclass(frozen=True, eq=False)
class Frame:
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

    def aligned(self) -> list[np.ndarray]:
        """Each working image on the box, with the gain that best matches the reference."""
        indices = self.box.indices()
        pairs = zip(self.images, self.matrices, strict=True)
        arrays = [linear(image.values, transformed(indices, m), extend=True) for image, m in pairs]
        level = arrays[self.reference].mean()
        return [array * (level / (array.mean() or 1)) for array in arrays]

    def fields(self, deformations: Sequence[np.ndarray | None]) -> xr.DataArray:
        """Lazy fields on the whole grid, from each subject's deformation of the box."""
        to_box = scale_and_shift(1, -self.corner)
        tasks = [
            task(
                _whole_field,
                deformation=deformation,
                corner=self.corner,
                shape=self.grid.shape,
                matrix=np.linalg.solve(
                    voxel_map(self.grid, image.grid), image.to_original @ matrix @ to_box
                ),
            )
            for deformation, image, matrix in zip(
                deformations, self.images, self.matrices, strict=True
            )
        ]
        data = lazy_stack(tasks, (*self.grid.shape, self.grid.ndim), np.float32)
        return make_fields(data, self.grid, self.names)


def _whole_field(
    *,
    deformation: np.ndarray | None,
    corner: np.ndarray,
    shape: tuple[int, ...],
    matrix: np.ndarray,
) -> np.ndarray:
    indices = points = Grid.unplaced(shape).indices()
    if deformation is not None:
        beyond = np.array(shape) - corner - deformation.shape[:-1]
        points = endpoints(
            unfolded(np.pad(deformation, [*zip(corner, beyond, strict=True), (0, 0)], "edge"))
        )
    return np.ascontiguousarray(transformed(points, matrix) - indices)


def _affines_to(reference: int, images: list[WorkingImage], cache: Path | None) -> list[np.ndarray]:
    fixed = images[reference]
    tasks = [
        np.eye(fixed.grid.ndim + 1)
        if image is fixed
        else cached_task(cache, register_affine, fixed=fixed, moving=image)
        for image in images
    ]
    return compute(tasks, "Affine")


def _distances_to_mean(images: list[WorkingImage], cache: Path | None) -> np.ndarray:
    """Each subject's distance from the mean image, once all are aligned to the first."""
    first = images[0].values
    indices = Grid.unplaced(first.shape).indices()[
        (slice(None, None, 1 + (first.size > 10**5)),) * first.ndim
    ]
    pairs = zip(images, _affines_to(0, images, cache), strict=True)
    # The shift blurs the first image as interpolation does the others.
    vectors = np.array(
        [linear(i.values, transformed(indices + 0.25, m), extend=True).ravel() for i, m in pairs]
    )
    vectors -= vectors.mean(axis=1, keepdims=True)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12
    return np.linalg.norm(vectors - vectors.mean(axis=0), axis=1)


def _named_reference(reference: str, names: list[str]) -> int | None:
    if reference in ("nearest", "farthest") and reference not in names:
        return None
    (index,) = partners([reference], names)
    if index is None:
        raise InputError(
            f"the reference must be nearest, farthest or a subject ({listed(names)}), not "
            f"{reference!r}"
        )
    return index


def aligned_frame(
    subjects: Group, reference: str, voxel_size: float | None, cache: Path | None
) -> Frame:
    names = [subject.name for subject in subjects]
    index = _named_reference(reference, names)
    for subject in subjects:
        voxel_map(subjects[0].grid, subject.grid, subject.source)
    tasks = [
        task(working_image, s.data, grid=s.grid, source=s.source, voxel_size=voxel_size)
        for s in subjects
    ]
    images = compute(tasks, "Reading")
    if index is None:
        distances = _distances_to_mean(images, cache)
        index = int(distances.argmin() if reference == "nearest" else distances.argmax())
    fixed = images[index]
    grid = fixed.grid.resampled(voxel_size) if voxel_size else fixed.grid
    if min(grid.shape) < 4:
        raise InputError(
            f"{subjects[index].source}: a grid of {grid.describe()} is too small to register on"
        )
    to_fixed = np.linalg.solve(fixed.to_original, voxel_map(grid, fixed.grid))
    ends = transformed(
        np.array([np.zeros(grid.ndim), np.array(fixed.values.shape) - 1]), np.linalg.inv(to_fixed)
    )
    corner = np.maximum(np.floor(ends[0] + 0.01), 0).astype(int)
    stop = np.minimum(np.ceil(ends[1] - 0.01).astype(int) + 1, grid.shape)
    matrices = [
        m @ to_fixed @ scale_and_shift(1, corner) for m in _affines_to(index, images, cache)
    ]
    return Frame(
        names,
        images,
        index,
        grid,
        corner,
        Grid(tuple((stop - corner).tolist()), grid.affine),
        matrices,
    )


def mean_frame(frame: Frame) -> Frame:
    """Give the frame the group's mean size and shape, in place of the reference's.

    Subjects that already lie together also keep their mean position. Otherwise the reference's
    position stays, since the mean of unrelated origins could lie outside the grid.
    """
    ndim, middle = frame.grid.ndim, (np.array(frame.box.shape) - 1) / 2
    to_mm = scale_and_shift(frame.grid.spacing, -middle * frame.grid.spacing)
    to_box = scale_and_shift(1, -frame.corner)
    poses = [
        to_mm
        @ to_box
        @ np.linalg.solve(voxel_map(frame.grid, image.grid), image.to_original @ m)
        @ np.linalg.inv(to_mm)
        for image, m in zip(frame.images, frame.matrices, strict=True)
    ]
    mean = np.mean(poses, axis=0)
    together = np.abs(mean[:-1, -1] / frame.grid.spacing / frame.box.shape).max() < 0.05
    if not together or np.abs(np.array(poses)[:, :-1, :-1] - np.eye(ndim)).max() > 0.3:
        mean = np.eye(ndim + 1)
        mean[:-1, :-1] = np.mean([polar(pose[:-1, :-1])[1] for pose in poses], axis=0)
    correction = np.linalg.solve(mean @ to_mm, to_mm)
    return replace(frame, matrices=[matrix @ correction for matrix in frame.matrices])
