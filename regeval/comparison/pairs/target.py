"""A fixed image, made ready once for all the pairs and methods that have it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from regeval.comparison.pictures import Camera, camera_for
from regeval.comparison.reader import Input, Reader, Stored
from regeval.core.grid import Grid
from regeval.engine.rows import RowStore
from regeval.errors import InputError
from regeval.models.context import head_radius, scale_for
from regeval.models.detail import FineLattice, Match, match_of
from regeval.warps.fields import still_field


def frame_of(grid: Grid) -> Grid:
    """Each method's view of the moving image is placed from here, so it always has a place."""
    return Grid(grid.shape, grid.affine)


@dataclass(frozen=True, eq=False)
class Target:
    """`inside` is the mask, if there is one. Without a `camera`, the `scene` is empty."""

    image: np.ndarray
    labels: np.ndarray | None
    inside: np.ndarray | None
    lattice: FineLattice
    match: Match
    camera: Camera | None
    scene: str


def _inside(reader: Reader, mask: Input) -> np.ndarray:
    values = reader.read(mask)
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError(f"{mask.source} is empty: no voxel of the mask is above zero")
    return inside


def target_of(
    files: Sequence[Stored],
    *,
    fixed: Input,
    labels: Input | None,
    mask: Input | None,
    scale: float | None,
    n_pictured: tuple[int, int] | None,
) -> Target:
    """`n_pictured` counts the pairs and the methods, if they are to have pictures."""
    reader = Reader(files)
    grid = fixed.grid
    fixed = fixed._replace(grid=frame_of(grid))
    image = reader.original(fixed)
    maps = labels and reader.original_labels(labels)
    inside = mask and _inside(reader, mask)
    if scale is None:
        scale = scale_for(head_radius(image, grid, fixed.source), grid.spacing.min())
    lattice = FineLattice(fixed.grid, scale)
    detail = reader.detail(fixed, scale)
    match = match_of(detail, still_field(grid), lattice, RowStore(None), with_intensity=True)
    camera = n_pictured and camera_for(grid, image, inside, *n_pictured)
    scene = camera.scene("fixed image", image, maps, inside) if camera else ""
    return Target(image, maps, inside, lattice, match, camera, scene)
