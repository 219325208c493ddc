"""A transform as one field on one grid, so an image is resampled once however long the chain."""

import numpy as np

from regeval.core.grid import Grid
from regeval.errors import InputError, warn
from regeval.io.transforms.steps import Dense, Transform, map_grid, n_leading_affines, product
from regeval.warps.algebra import overall_affine
from regeval.warps.fields import transformed


def _sample_directly(transform: Transform, lattice: Grid) -> np.ndarray | None:
    """If the transform is affines round one field, and that field has the lattice's voxels."""
    n_before = n_leading_affines(transform.steps)
    if transform.is_affine:
        return None
    step, *after = transform.steps[n_before:]
    if not isinstance(step, Dense) or n_leading_affines(after) < len(after):
        return None
    long_axes = [axis for axis, size in enumerate(step.lattice.shape) if size > 1]
    field_grid = step.lattice.thin_last()
    field_grid = Grid(field_grid.shape[: len(long_axes)], field_grid.affine)
    reorient = field_grid.reorientation_onto(lattice.moved(product(transform.steps[:n_before])))
    if reorient is None:
        return None
    # A displacement is where a voxel points, less the voxel's own index on the lattice.
    index = np.zeros((lattice.ndim, 4))
    index[:, [*long_axes, 3]] = reorient.index_map(field_grid.shape)
    to_voxels = np.linalg.solve(lattice.affine, product(after))[: lattice.ndim]
    return reorient(step.combined(to_voxels, index).reshape(*field_grid.shape, -1))


def _sample_by_steps(transform: Transform, lattice: Grid) -> np.ndarray:
    ends = transformed(map_grid(transform.steps, lattice), np.linalg.inv(lattice.affine))
    field = ends[..., : lattice.ndim] - lattice.indices()
    if isinstance(first := transform.steps[0], Dense) and transform.reference is not None:
        field[~first.lattice.holds(lattice)] = np.nan
    return field


def _check_kind(field: np.ndarray, transform: Transform) -> None:
    """Positions read as displacements double every length, and the reverse leaves none."""
    meaning = transform.reading["meaning"]
    path = transform.files[0]
    stretches = np.linalg.svd(overall_affine(field)[:-1, :-1], compute_uv=False)
    if meaning.positions and stretches.max() < 0.3:
        raise InputError(
            f"{path}: read as positions, but its values look like displacements. "
            "Name the convention that it was written in (fsl, not fsl-absolute?)"
        )
    # Along an axis whose sign is mistaken too, the two cancel.
    is_doubled = (np.abs(stretches - 2) < 0.25) | (stretches < 0.25)
    if not meaning.positions and is_doubled.all():
        names = "fsl-absolute" if meaning.space == "fsl" else "mrtrix, spm or grid-sample"
        warn(f"{path}: doubles every length, so it may hold positions. Is its convention {names}?")


def field_on(*, transform: Transform, lattice: Grid) -> np.ndarray:
    """Displacements in the voxels of a `lattice`, whose affine leads to the transform's space."""
    field = _sample_directly(transform, lattice)
    if field is None:
        field = _sample_by_steps(transform, lattice)
    if "meaning" in transform.reading:
        _check_kind(field, transform)
    return field
