"""RTSTRUCT and SEG: named structures, which may overlap, drawn on any grid in their world."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from regeval.errors import InputError
from regeval.io.dicom.files import dataset_of, group_of, place_of_frame
from regeval.io.dicom.volumes import (
    SAME_PLACE,
    images_near,
    measures_of,
    normal_of,
    slice_affine,
    stored_frames,
)
from regeval.io.header import Header, check_size
from regeval.stack.grid import Grid
from regeval.stack.names import name_key
from regeval.stack.skipped import leave_out
from regeval.warps.fields import transformed
from regeval.warps.spaces import RAS_TO_LPS

Contours = dict[int, list[np.ndarray]]  # by the structure's number: corners (K, 3) in RAS
_CONTOUR_DATA = 0x30060050
IN_ONE_SLICE = 0.25  # voxels by which a contour's corners may differ across its plane
SAME_PLANE = 0.05  # mm
THICKEST = 10  # mm; planes that lie further apart are not those of neighbouring slices
OWN_PIXEL = 1.0  # mm, of a grid for contours whose images are not found


class Drawn(NamedTuple):
    """A structure's voxels within a box of a grid."""

    box: tuple[slice, ...]
    inside: np.ndarray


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
    """The least step between one structure's planes; infinite if none has neighbouring ones."""
    rises = [np.diff(np.sort([one[0] @ normal for one in some])) for some in contours.values()]
    steps = np.concatenate(rises)
    return float(steps[(steps > SAME_PLANE) & (steps <= THICKEST)].min(initial=np.inf))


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
    heights = np.sort([starts[:, 0], ends[:, 0]], axis=0)
    first, stop = np.clip(np.ceil(heights), 0, shape[0]).astype(int)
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


def _drawn_contours(
    path: Path, contours: Contours, numbers: Sequence[int], grid: Grid, images: Header | None
) -> Iterator[Drawn]:
    to_voxels = np.linalg.inv(grid.affine)
    normal = _normal(contours)
    rises = normal @ grid.affine[:3, :3]  # mm across the planes, for a voxel along each axis
    axis = int(np.abs(rises).argmax())
    order = [axis, *(other for other in range(3) if other != axis)]
    thickness = _thickness(contours, normal)
    if images:  # that they were drawn on
        thickness = min(thickness, np.abs(normal @ images.affine[:3, :3]).max())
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
        yield Drawn(tuple(spans[place] for place in back), inside.transpose(back))


def _modifiers(segment: Any) -> str:
    """Such as its side, which may be all that tells it from another."""
    kinds = segment.get("SegmentedPropertyTypeCodeSequence", ())
    codes = (kind.get("SegmentedPropertyTypeModifierCodeSequence", ()) for kind in kinds)
    return " ".join(str(code.get("CodeMeaning", "")) for some in codes for code in some)


def _listed_names(dataset: Any) -> dict[int, str]:
    if "StructureSetROISequence" in dataset:
        items = [(one.ROINumber, one.get("ROIName")) for one in dataset.StructureSetROISequence]
    else:
        items = [(one.SegmentNumber, one.get("SegmentLabel")) for one in dataset.SegmentSequence]
        labels = Counter(label for _, label in items)
        pairs = zip(items, map(_modifiers, dataset.SegmentSequence), strict=True)
        items = [
            (n, f"{label} {more}".strip() if labels[label] > 1 else label)
            for (n, label), more in pairs
        ]
    is_map = dataset.get("SegmentationType") == "LABELMAP"
    return {int(number): str(name or number) for number, name in items if number or not is_map}


def _segment_of(dataset: Any, frame: int) -> int | None:
    group = group_of(dataset, frame, "SegmentIdentificationSequence")
    number = group.get("ReferencedSegmentNumber")
    return None if number is None else int(number)


def _referenced_series(dataset: Any) -> tuple[set[str], str]:
    """The series that it names anywhere, and its frame of reference."""
    series = {one.get("SeriesInstanceUID") for one in dataset.get("ReferencedSeriesSequence", ())}
    frame = dataset.get("FrameOfReferenceUID", "")
    for reference in dataset.get("ReferencedFrameOfReferenceSequence", ()):
        frame = reference.get("FrameOfReferenceUID", frame)
        for study in reference.get("RTReferencedStudySequence", ()):
            items = study.get("RTReferencedSeriesSequence", ())
            series |= {one.get("SeriesInstanceUID") for one in items}
    return set(map(str, filter(None, series))), str(frame)


def _segmentation_grid(path: Path, dataset: Any) -> tuple[Grid, np.ndarray]:
    """And each frame's slice. Empty slices are usually left out of the file."""
    places = [place_of_frame(dataset, i) for i in range(int(dataset.get("NumberOfFrames") or 1))]
    axes = places[0].axes
    if axes is None or any(one.position is None for one in places):
        raise InputError(f"{path}: its frames do not say where they lie in the patient")
    positions = np.array([one.position for one in places])
    heights = positions @ normal_of(axes)
    spacing, stated = measures_of(dataset)
    rises = np.diff(np.sort(heights))
    least = rises[rises > 10 * SAME_PLACE].min(initial=np.inf)
    is_stated = abs(least / stated - round(least / stated)) < 0.05 if least < np.inf else True
    between = stated if is_stated and stated < 1.05 * least else least
    slices = np.rint((heights - heights.min()) / between)
    first, last = positions[heights.argmin()], positions[heights.argmax()]
    step = (last - first) / slices.max() if slices.max() else stated * normal_of(axes)
    if np.abs(first + slices[:, None] * step - positions).max() > 0.25 * min(*spacing, stated):
        raise InputError(f"{path}: its frames do not lie on one evenly spaced grid")
    shape = (*places[0].size, int(slices.max()) + 1)
    check_size(path, shape)
    return Grid(shape, slice_affine(first, axes, spacing, step)), slices.astype(int)


def resampled(inside: np.ndarray, own: Grid, grid: Grid) -> Drawn:
    """By nearest neighbour, which changes nothing between grids of the same points."""
    (spans,) = ndimage.find_objects(inside.view(np.uint8)) or [(slice(0, 1),) * 3]
    to_grid = np.linalg.solve(grid.affine, own.affine)
    ends = np.meshgrid(*([span.start - 0.5, span.stop - 0.5] for span in spans), [1])
    corners = (to_grid @ np.reshape(ends, (4, -1)))[:3]
    first = np.clip(np.floor(corners.min(axis=1)), 0, grid.shape).astype(int)
    stop = np.clip(np.ceil(corners.max(axis=1)) + 1, 0, grid.shape).astype(int)
    to_own = np.linalg.inv(to_grid)
    to_own[:3, 3] += to_own[:3, :3] @ first
    found = np.zeros(stop - first, np.uint8)
    if found.size:
        ndimage.affine_transform(
            inside.view(np.uint8), to_own, output=found, order=0, mode="grid-constant"
        )
    return Drawn(tuple(map(slice, first, stop)), found > 0)


def _drawn_segments(
    path: Path, dataset: Any, numbers: Sequence[int], grid: Grid
) -> Iterator[Drawn]:
    own, slices = _segmentation_grid(path, dataset)
    frames = stored_frames(dataset)
    segments = [_segment_of(dataset, frame) for frame in range(len(frames))]
    is_fractional = dataset.get("SegmentationType") == "FRACTIONAL"
    least = float(dataset.get("MaximumFractionalValue") or 255) / 2 if is_fractional else 1
    for number in numbers:
        inside = np.zeros(own.shape, bool)
        for frame, segment, place in zip(frames, segments, slices, strict=True):
            if segment in (number, None):
                inside[..., place] |= (frame == number if segment is None else frame >= least).T
        yield resampled(inside, own, grid)


def dicom_names(path: Path) -> dict[int, str]:
    """Of the structures that have a volume, by the file's own numbers."""
    with dataset_of(path) as dataset:
        names = _listed_names(dataset)
        if "StructureSetROISequence" in dataset:
            filled: set = set(contours_of(dataset, path, names))
        else:
            frames = range(int(dataset.get("NumberOfFrames") or 1))
            filled = {_segment_of(dataset, frame) for frame in frames}
    empty = [name for number, name in names.items() if not {number, None} & filled]
    leave_out([f"{path}:{name}" for name in empty], "a structure with no volume, such as a point")
    return {number: name for number, name in names.items() if {number, None} & filled}


def dicom_grid(path: Path) -> Grid:
    """That of its images; or if those are not found, one of its own."""
    with dataset_of(path) as dataset:
        if images := images_near(path, *_referenced_series(dataset)):
            return Grid(images.shape, images.affine)
        if "StructureSetROISequence" in dataset:
            return contour_grid(contours_of(dataset, path))
        return _segmentation_grid(path, dataset)[0]


def dicom_drawn(path: Path, grid: Grid, keys: Collection[str]) -> list[tuple[str, Drawn]]:
    """Each structure whose name has one of these keys, with that key."""
    with dataset_of(path) as dataset:
        every = {number: name_key(name) for number, name in _listed_names(dataset).items()}
        numbers = [number for number, key in every.items() if key in keys]
        if "StructureSetROISequence" in dataset:
            contours = contours_of(dataset, path)
            numbers = [number for number in numbers if number in contours]
            images = images_near(path, *_referenced_series(dataset))
            parts = _drawn_contours(path, contours, numbers, grid, images)
        else:
            parts = _drawn_segments(path, dataset, numbers, grid)
        return [(every[number], part) for number, part in zip(numbers, parts, strict=True)]
