"""An RTSTRUCT's contours, and the voxels whose centres they enclose."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from regeval.core.grid import Grid
from regeval.core.ledger import leave_out
from regeval.errors import InputError
from regeval.io.orientation import RAS_TO_LPS
from regeval.warps.fields import transformed

Contours = dict[int, list[np.ndarray]]  # by the structure's number: corners (K, 3) in RAS
_CONTOUR_DATA = 0x30060050
IN_ONE_SLICE = 0.25  # voxels by which a contour's corners may differ across its plane
SAME_PLANE = 0.05  # mm
OWN_PIXEL = 1.0  # mm, of a grid for contours whose images are not found


def _corners(contour: Any) -> np.ndarray:
    """From the raw text, since pydicom would make an object of each of millions of numbers."""
    value = contour.get_item(_CONTOUR_DATA).value
    numbers = value.strip(b"\0 ").split(b"\\") if isinstance(value, bytes) else list(value)
    return np.array(numbers, float).reshape(-1, 3) * np.diag(RAS_TO_LPS)[:3]


def contours_of(dataset: Any, path: Path, names: Mapping[int, str] | None = None) -> Contours:
    """The closed ones. With the `names`, the others are recorded as left out."""
    found: Contours = {}
    for structure in dataset.get("ROIContourSequence", ()):
        number = int(structure.ReferencedROINumber)
        contours = structure.get("ContourSequence", ())
        is_closed = [str(one.get("ContourGeometricType")).startswith("CLOSED") for one in contours]
        closed = [_corners(one) for one, is_so in zip(contours, is_closed, strict=True) if is_so]
        if not all(np.isfinite(corners).all() for corners in closed):
            raise InputError(f"{path}: a contour of structure {number} has a corner that is NaN")
        if names and closed and not all(is_closed):
            leave_out([f"{path}:{names.get(number)}, its open contours"], "they enclose nothing")
        if closed:
            found.setdefault(number, []).extend(closed)
    return found


def _normal(contours: Contours) -> np.ndarray:
    longest = max((corners for some in contours.values() for corners in some), key=len)
    normal = np.linalg.svd(longest - longest.mean(axis=0), full_matrices=len(longest) < 3)[2][2]
    return normal * np.sign(normal[np.abs(normal).argmax()])


def _thickness(contours: Contours, normal: np.ndarray) -> float:
    """The least step between one structure's planes; infinite if each has but one."""
    rises = [np.diff(np.sort([one[0] @ normal for one in some])) for some in contours.values()]
    steps = np.concatenate(rises)
    return float(steps[steps > SAME_PLANE].min(initial=np.inf))


def contour_grid(contours: Contours) -> Grid:
    """One that holds them all, with a slice in each of their planes."""
    normal = _normal(contours)
    thickness = _thickness(contours, normal)
    across = np.eye(3)[np.argsort(np.abs(normal), kind="stable")[0]]
    across -= (across @ normal) * normal
    across /= np.linalg.norm(across)
    steps = [OWN_PIXEL, OWN_PIXEL, OWN_PIXEL if thickness == np.inf else thickness]
    axes = np.column_stack([across, np.cross(normal, across), normal]) * steps
    corners = np.concatenate([one for some in contours.values() for one in some])
    voxels = np.linalg.solve(axes, corners.T).T
    first = voxels.min(axis=0) - [1.5, 1.5, 1]
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes, axes @ first])
    return Grid(tuple((np.rint(voxels.max(axis=0) - first).astype(int) + 2).tolist()), affine)


def enclosed(polygons: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The pixels whose centres lie inside an odd number of them, so that holes stay empty.

    >>> square = np.array([[0.5, 0.5], [0.5, 2.5], [1.5, 2.5], [1.5, 0.5]])
    >>> np.argwhere(enclosed([square], (3, 4))).tolist()
    [[1, 1], [1, 2]]
    """
    starts = np.concatenate(polygons)
    ends = np.concatenate([np.roll(corners, -1, axis=0) for corners in polygons])
    first, stop = np.clip(np.ceil(np.sort([starts[:, 0], ends[:, 0]], axis=0)), 0, shape[0]).astype(
        int
    )
    counts = stop - first
    edges = np.repeat(np.arange(len(starts)), counts)
    rows = np.arange(len(edges)) - np.repeat(np.cumsum(counts) - stop, counts)
    along = (ends - starts)[edges]
    columns = starts[edges, 1] + (rows - starts[edges, 0]) * along[:, 1] / along[:, 0]
    crossings = np.zeros((shape[0], shape[1] + 1), np.uint8)
    np.add.at(crossings, (rows, np.clip(np.ceil(columns), 0, shape[1]).astype(int)), 1)
    return np.cumsum(crossings[:, :-1], axis=1, dtype=np.uint8) % 2 == 1


def _filled(
    polygons: list[np.ndarray], shape: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Corners are in voxels, with their plane's first. Returns the first voxel of a box, and that.

    Each slice takes the nearest plane within `reach`.
    """
    corners = np.concatenate(polygons)
    margins = np.array([reach, 0, 0])
    first = np.clip(np.floor(corners.min(axis=0) - margins), 0, shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=0) + margins) + 1, 0, shape).astype(int)
    inside = np.zeros(stop - first, bool)
    heights = np.array([one[:, 0].mean() for one in polygons]) - first[0]
    for index, plane in enumerate(inside):
        nearest = heights[np.abs(heights - index).argmin()]
        if -reach <= nearest - index < reach:
            rows = np.flatnonzero(np.abs(heights - nearest) < 0.1 * reach)
            plane[:] = enclosed([polygons[row][:, 1:] - first[1:] for row in rows], plane.shape)
    return first, inside


def drawn_contours(
    path: Path, contours: Contours, numbers: Sequence[int], grid: Grid
) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    """For each structure: a box of a volume's grid, and its voxels there."""
    to_voxels = np.linalg.inv(grid.affine)
    normal = _normal(contours)
    rises = normal @ grid.affine[:3, :3]  # mm across the planes, for a voxel along each axis
    axis = int(np.abs(rises).argmax())
    order = [axis, *(other for other in range(3) if other != axis)]
    thickness = _thickness(contours, normal)
    reach = 0.5 if thickness == np.inf else thickness / abs(rises[axis]) / 2
    for number in numbers:
        polygons = [transformed(corners, to_voxels)[:, order] for corners in contours[number]]
        if max(np.ptp(corners[:, 0]) for corners in polygons) > IN_ONE_SLICE:
            raise InputError(
                f"{path}: its contours do not lie in the slices of the image. Give the image that "
                "they were drawn on"
            )
        first, inside = _filled(polygons, np.array(grid.shape)[order], reach)
        spans = list(map(slice, first, first + inside.shape))
        back = np.argsort(order)
        yield tuple(spans[place] for place in back), inside.transpose(back)
