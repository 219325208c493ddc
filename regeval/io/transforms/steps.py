"""A subject's transform: steps that lead from the reference to the subject, in a tool's space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from regeval.engine.memory import slabs_of
from regeval.errors import InputError
from regeval.io.header import Header
from regeval.io.text import reading
from regeval.stack.grid import Grid
from regeval.stack.origins import Origin
from regeval.warps.algebra import unmap_points
from regeval.warps.fields import affine_of_vectors, transformed
from regeval.warps.resample import linear
from regeval.warps.spaces import RAS_TO_LPS, WORLDS

LONGEST_VECTOR = 1e4  # millimetres or voxels; tools mark unmapped voxels with far larger ones

PointMap = Callable[[np.ndarray], np.ndarray]


def lattice_points(grid: Grid, voxels: np.ndarray | None = None) -> np.ndarray:
    """The place of every voxel, or of these, under the grid's affine: shape (..., 3)."""
    axes = grid.affine[:3, : grid.ndim].T.astype(np.float32)
    voxels = grid.indices() if voxels is None else voxels
    return voxels @ axes + grid.affine[:3, 3].astype(np.float32)


@dataclass(frozen=True, eq=False)
class Affine:
    matrix: np.ndarray

    def point_map(self) -> PointMap:
        return partial(transformed, matrix=self.matrix)


def checked_affine(path: Path, matrix: np.ndarray) -> Affine:
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix[:3, :3]) > 1e10:
        raise InputError(f"{path}: its matrix is singular or not finite")
    return Affine(matrix)


@dataclass(frozen=True, eq=False)
class Projective:
    """A homography of a plane, as a 4x4 matrix. What lies beyond its horizon has no match."""

    path: Path
    matrix: np.ndarray

    def point_map(self) -> PointMap:
        return self._projected

    def _projected(self, points: np.ndarray) -> np.ndarray:
        if points.ndim > 3 and min(points.shape[:3]) > 1:
            raise InputError(f"{self.path}: a homography cannot move a volume")
        depths = points @ self.matrix[3, :3] + self.matrix[3, 3]
        depths = np.where(depths * np.sign(np.median(depths)) > 0, depths, np.nan)
        ends = np.array(points)
        ends[..., :2] = (points @ self.matrix[:2, :3].T + self.matrix[:2, 3]) / depths[..., None]
        return ends


@dataclass(frozen=True, eq=False)
class Dense:
    """The stored vector v at voxel i leads to `by_vector @ v + by_index @ (i, 1)`.

    `lattice` has three axes, and its affine leads from voxels to the tool's space. Beyond it there
    is no displacement, as in ITK, unless the field `extends`.
    """

    path: Path
    lattice: Grid
    load: Callable[[], np.ndarray] = field(compare=False)
    by_vector: np.ndarray
    by_index: np.ndarray
    extends: bool

    @property
    def grid(self) -> Grid:
        """The lattice without its axes of length 1."""
        thin_last = self.lattice.thin_last()
        return Grid(tuple(size for size in thin_last.shape if size > 1), thin_last.affine)

    def combined(self, matrix: np.ndarray, less: np.ndarray) -> np.ndarray:
        """In one sweep: where each voxel i leads, times `matrix`, less `less @ (i, 1)`."""
        by_index = matrix @ np.vstack([self.by_index, [0, 0, 0, 1]]) - less
        vectors, n_huge, n_missing = affine_of_vectors(
            self.load(), matrix[:, :3] @ self.by_vector, by_index, LONGEST_VECTOR, overwrite=True
        )
        if n_huge:
            raise InputError(
                f"{self.path}: {n_huge:,} vectors are huge (up to "
                f"{np.nanmax(np.abs(self.load())):.3g}), as tools mark unmapped voxels. Set them "
                "to NaN, or write the field without such sentinels"
            )
        if n_missing == self.lattice.size:
            raise InputError(f"{self.path}: every vector is NaN")
        return vectors

    def point_map(self) -> PointMap:
        shifts = np.ascontiguousarray(self.combined(np.eye(3, 4), self.lattice.affine[:3]))

        def moved(points: np.ndarray) -> np.ndarray:
            voxels = transformed(points, np.linalg.inv(self.lattice.affine))
            # A slice's field holds at any distance from its plane.
            voxels = voxels * np.float32(np.array(self.lattice.shape) > 1)
            moves = linear(shifts, voxels, extend=True)
            if not self.extends:
                # A finer grid's voxels often lie on the very edge, where rounding must not decide.
                places = voxels + np.float32(0.5 + 1e-3)
                moves[~((places >= 0) & (places < self.lattice.shape)).all(axis=-1)] = 0
            return points + moves

        return moved


@dataclass(frozen=True, eq=False)
class ItkStep:
    """A transform that SimpleITK evaluates. Away from a grid it is sampled on its own `lattice`."""

    path: Path
    load: Callable[[], Any] = field(compare=False)
    lattice: Grid | None

    def on_grid(self, grid: Grid) -> np.ndarray:
        import SimpleITK as sitk

        with reading(self.path):
            transform = self.load()
        ndim = transform.GetDimension()
        if ndim < grid.ndim:
            raise InputError(f"{self.path}: a 2D transform cannot move a volume")
        lps = RAS_TO_LPS @ grid.affine
        spacing = np.linalg.norm(lps[:ndim, :ndim], axis=0)
        sampler = sitk.TransformToDisplacementFieldFilter()
        sampler.SetNumberOfWorkUnits(1)
        sampler.SetOutputPixelType(sitk.sitkVectorFloat32)
        sampler.SetSize([*grid.shape, 1][:ndim])
        sampler.SetOutputOrigin(lps[:ndim, 3].tolist())
        sampler.SetOutputSpacing(spacing.tolist())
        sampler.SetOutputDirection((lps[:ndim, :ndim] / spacing).ravel().tolist())
        shifts = sitk.GetArrayFromImage(sampler.Execute(transform))
        shifts = np.moveaxis(shifts.T, 0, -1).reshape(*grid.shape, ndim)
        points = lattice_points(grid)
        points[..., :ndim] += shifts * np.diag(RAS_TO_LPS)[:ndim].astype(np.float32)
        return points

    def point_map(self) -> PointMap:
        if self.lattice is None:
            raise InputError(f"{self.path}: has no grid of its own, so it must lead its chain")
        whole = self.lattice.as_volume()
        ends = self.on_grid(self.lattice).reshape(*whole.shape, 3)
        return Dense(self.path, whole, ends.copy, np.eye(3), np.zeros((3, 4)), True).point_map()


@dataclass(frozen=True, eq=False)
class InverseStep:
    """The inverse of some `steps`, found from their values on a `lattice`."""

    steps: Sequence["Step"]
    lattice: Grid

    def point_map(self) -> PointMap:
        return self._undone

    def _undone(self, points: np.ndarray) -> np.ndarray:
        ndim = self.lattice.ndim
        to_voxels = np.linalg.inv(self.lattice.affine)
        forward = displacements_on(self.steps, self.lattice)
        voxels = np.array(transformed(points, to_voxels))
        voxels[..., :ndim] = unmap_points(forward, voxels[..., :ndim])
        return transformed(voxels, self.lattice.affine)


Step = Affine | Projective | Dense | ItkStep | InverseStep


def product(steps: Sequence[Step]) -> np.ndarray:
    """Of the affines among the steps, in the order that they are taken."""
    matrices = [step.matrix for step in steps if isinstance(step, Affine)]
    return reduce(lambda total, matrix: matrix @ total, matrices, np.eye(4))


def leading_affine(steps: Sequence[Step]) -> tuple[np.ndarray, list[Step]]:
    """The product of the affines that come first, and the steps after them."""
    affines = list(takewhile(lambda step: isinstance(step, Affine), steps))
    return product(affines), list(steps[len(affines) :])


def displacements_on(steps: Sequence[Step], lattice: Grid) -> np.ndarray:
    """How far the steps move every voxel of a lattice, in those voxels.

    A large lattice is taken every so many planes at a time, so that each part spans all of it: a
    homography tells its horizon's near side by most of the points. An inverse is solved at once.
    """
    affine, rest = leading_affine(steps)
    moved = lattice.moved(affine)
    by_itk = None
    if rest and isinstance(first := rest[0], ItkStep):
        by_itk = replace(first, load=cache(first.load))
        del rest[0]
    maps = [step.point_map() for step in rest]
    ndim = lattice.ndim
    is_inverse = any(isinstance(step, InverseStep) for step in rest)
    n_parts = 1 if is_inverse else len(slabs_of(lattice.shape, ndim - 1))
    displacements = np.empty((*lattice.shape, ndim), np.float32, order="F")
    for start in range(n_parts):
        part = displacements[..., start::n_parts, :]
        to_lattice = np.eye(4)
        to_lattice[ndim - 1, [ndim - 1, 3]] = n_parts, start
        grid = Grid(part.shape[:-1], moved.affine @ to_lattice)
        starts = grid.indices()
        starts[..., -1] = n_parts * starts[..., -1] + start
        points = by_itk.on_grid(grid) if by_itk else lattice_points(moved, starts)
        for move in maps:
            points = move(points)
        part[:] = transformed(points, np.linalg.inv(lattice.affine))[..., :ndim] - starts
    return displacements


@dataclass(frozen=True, eq=False)
class Transform:
    """`reference` is what the files say of the grid that they were made on, if anything.

    `backward` is the inverse that the tool left beside them. `reading` says how a lone field or
    matrix was read, so that other readings of it can be tried. One of a series is called `volume`.
    `array_axes` says which axis of a bare array its tool takes for x, "first" or "last", if that is
    known. `frames` are DICOM's frames of reference that it leads from and to.
    """

    files: tuple[Path, ...]
    steps: tuple[Step, ...]
    space: str
    description: str
    reference: Header | None = None
    backward: Callable[[], "Transform"] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    volume: str = ""
    format: str = ""
    array_axes: str = ""
    frames: tuple[str, ...] = ()
    is_turned_round: bool = False  # on request
    is_own: bool = False  # whether some step comes from regeval's own search
    origin: Origin | None = None  # if all of it was read from its files

    @property
    def source(self) -> str:
        """What a message calls it."""
        return self.volume or str(self.files[0])

    @property
    def is_affine(self) -> bool:
        return all(isinstance(step, Affine) for step in self.steps)


def affine_transform(path: Path, matrix: np.ndarray, space: str, description: str) -> Transform:
    step = checked_affine(path, matrix)
    return Transform((path,), (step,), space, description, reading={"matrix": matrix})


def compose_transforms(transforms: Sequence[Transform]) -> Transform:
    """In the order in which a point of the reference meets them."""
    first, *later = transforms
    chain = first
    for other in later:
        if other.space != first.space and not {other.space, first.space} <= set(WORLDS):
            raise InputError(
                f"{other.files[0]} ({other.description}) cannot follow {first.files[0]} "
                f"({first.description}), since they measure the images in different ways"
            )
        steps = chain.steps + other.steps
        is_simple = "meaning" in chain.reading and other.is_affine
        chain = replace(
            chain,
            files=chain.files + other.files,
            steps=steps,
            description=f"{chain.description}, then {other.description}",
            backward=None,
            is_own=chain.is_own or other.is_own,
            origin=chain.origin and other.origin and chain.origin.joined(other.origin),
            reading=chain.reading | {"then": product(steps)} if is_simple else {},
        )
    return chain


def inverse_of(transform: Transform) -> Transform:
    """The inverse that the tool wrote, if there is one; else it is solved for."""
    if transform.backward:
        return replace(transform.backward(), is_turned_round=True)
    description = f"the inverse of {transform.description}"
    inverse = replace(
        transform, description=description, reference=None, reading={}, is_turned_round=True
    )
    # The other readings of a matrix are of what its file holds, whichever way that is taken.
    stored = {key: value for key, value in transform.reading.items() if key == "stored"}
    first, *later = transform.steps
    if isinstance(first, Projective) and not later:
        undone = replace(first, matrix=np.linalg.inv(first.matrix))
        return replace(inverse, steps=(undone,), reading=stored | {"matrix": undone.matrix})
    if transform.is_affine:
        step = Affine(np.linalg.inv(product(transform.steps)))
        return replace(inverse, steps=(step,), reading=stored | {"matrix": step.matrix})
    if isinstance(first, InverseStep) and not later:
        return replace(inverse, steps=tuple(first.steps))
    owner = first if isinstance(first, Dense) else transform.reference
    if owner is None:
        raise InputError(f"{transform.files[0]}: has no grid of its own, so it cannot be inverted")
    return replace(inverse, steps=(InverseStep(transform.steps, owner.grid),))
