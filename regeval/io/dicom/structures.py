"""RTSTRUCT and SEG: named structures, which may overlap, drawn on any grid in their world."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from regeval.errors import InputError, listed, warn
from regeval.io.dicom.files import dataset_of, entry_of, group_of, is_dicom, place_of_frame
from regeval.io.dicom.volumes import (
    SAME_PLACE,
    images_near,
    measures_of,
    normal_of,
    slice_affine,
    stored_frames,
)
from regeval.io.header import Header, ReadOptions, check_size
from regeval.stack.grid import Grid
from regeval.stack.names import name_key
from regeval.stack.skipped import leave_out
from regeval.warps.fields import transformed
from regeval.warps.spaces import RAS_TO_LPS

Contours = dict[int, list[np.ndarray]]  # by the structure's number: corners (K, 3) in RAS
_CONTOUR_DATA = 0x30060050
IN_ONE_SLICE = 0.25  # voxels by which a contour's corners may differ across its plane
SAME_PLANE = 0.05  # mm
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
    path: Path, contours: Contours, numbers: Sequence[int], grid: Grid
) -> Iterator[Drawn]:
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
        yield Drawn(tuple(spans[place] for place in back), inside.transpose(back))


def holds_structures(path: Path) -> bool:
    return is_dicom(path) and entry_of(path).kind == "structures"


def _listed_names(dataset: Any) -> dict[int, str]:
    if "StructureSetROISequence" in dataset:
        items = [(one.ROINumber, one.get("ROIName")) for one in dataset.StructureSetROISequence]
    else:
        items = [(one.SegmentNumber, one.get("SegmentLabel")) for one in dataset.SegmentSequence]
    is_map = dataset.get("SegmentationType") == "LABELMAP"
    return {int(number): str(name or number) for number, name in items if number or not is_map}


def _segment_of(dataset: Any, frame: int) -> int | None:
    group = group_of(dataset, frame, "SegmentIdentificationSequence")
    number = group.get("ReferencedSegmentNumber")
    return None if number is None else int(number)


def structure_names(path: Path, chosen: Sequence[str] = ()) -> dict[int, str]:
    """By the file's own numbers: those that are `chosen`, or else all that have a volume."""
    with dataset_of(path) as dataset:
        names = _listed_names(dataset)
        if "StructureSetROISequence" in dataset:
            filled: set = set(contours_of(dataset, path, names))
        else:
            frames = range(int(dataset.get("NumberOfFrames") or 1))
            filled = {_segment_of(dataset, frame) for frame in frames}
    empty = [name for number, name in names.items() if not {number, None} & filled]
    leave_out([f"{path}:{name}" for name in empty], "a structure with no volume, such as a point")
    names = {number: name for number, name in names.items() if {number, None} & filled}
    keys = list(map(name_key, chosen))
    if not names or (keys and not set(keys) & set(map(name_key, names.values()))):
        wanted = f"structure named {listed(chosen)}" if keys else "structure with a volume"
        raise InputError(f"{path}: has no {wanted}. It has {listed(names.values(), 20) or 'none'}")
    if lacking := [one for one in chosen if name_key(one) not in map(name_key, names.values())]:
        reason = "the file has no such structure"
        leave_out([f"{path}:{one}" for one in lacking], reason, f"{path} has no {listed(lacking)}")
    return {number: name for number, name in names.items() if not keys or name_key(name) in keys}


def shared_ids(files: Sequence[Mapping[int, str]], known: Mapping[int, str]) -> dict[int, str]:
    """One id for each name: the `known` one, or else its first file's if that is free.

    >>> shared_ids([{1: "Body", 2: "Cord"}, {1: "cord", 2: "Liver"}], {})
    {1: 'Body', 2: 'Cord', 3: 'Liver'}
    """
    names = dict(known)
    keys = set(map(name_key, names.values()))
    for number, name in (item for file in files for item in file.items()):
        if name_key(name) not in keys:
            names[number if number > 0 and number not in names else max([0, *names]) + 1] = name
            keys.add(name_key(name))
    return names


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


def structures_header(path: Path, wanted: ReadOptions) -> Header:
    """On the grid of its images; or if those are not found, on one of its own."""
    with dataset_of(path) as dataset:
        images = images_near(path, *_referenced_series(dataset))
        if images:
            grid = Grid(images.shape, images.affine)
        elif "StructureSetROISequence" in dataset:
            grid = contour_grid(contours_of(dataset, path))
        else:
            grid, _ = _segmentation_grid(path, dataset)
    check_size(path, grid.shape)
    channels = (len(wanted.structures),) if wanted.content == "fuzzy" else ()
    return Header(path, (*grid.shape, *channels), np.dtype(np.int16), grid.affine)


def _resampled(inside: np.ndarray, own: Grid, grid: Grid) -> Drawn:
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
        yield _resampled(inside, own, grid)


def _drawn(path: Path, grid: Grid, names: Mapping[int, str]) -> dict[int, Drawn]:
    """By the ids of the `names`, the largest first. Structures of one name are one."""
    ids = {name_key(name): label for label, name in names.items()}
    volume = grid.as_volume()
    with dataset_of(path) as dataset:
        keys = {number: name_key(name) for number, name in _listed_names(dataset).items()}
        wanted = {number: ids[key] for number, key in keys.items() if key in ids}
        if "StructureSetROISequence" in dataset:
            contours = contours_of(dataset, path)
            wanted = {number: label for number, label in wanted.items() if number in contours}
            parts = list(_drawn_contours(path, contours, list(wanted), volume))
        else:
            parts = list(_drawn_segments(path, dataset, list(wanted), volume))
    if not any(part.inside.any() for part in parts):
        raise InputError(f"{path}: none of its structures lies within its image")
    found: dict[int, Drawn] = {}
    for label, part in zip(wanted.values(), parts, strict=True):
        if label in found:
            whole = np.zeros(volume.shape, bool)
            for one in (part, found[label]):
                whole[one.box] |= one.inside
            part = Drawn((slice(None),) * 3, whole)
        found[label] = part
    return dict(sorted(found.items(), key=lambda item: -np.count_nonzero(item[1].inside)))


def structure_layers(*, path: Path, grid: Grid, names: Mapping[int, str]) -> np.ndarray:
    """Label maps (*grid, layers), of which each structure lies whole in one."""
    shape = grid.as_volume().shape
    dtype = np.min_scalar_type(max(names))
    layers: list[np.ndarray] = []
    for label, (box, inside) in _drawn(path, grid, names).items():
        free = next((layer for layer in layers if not layer[box][inside].any()), None)
        if free is None:
            free = np.zeros(shape, dtype)
            layers.append(free)
        free[box][inside] = label
    return np.moveaxis(np.reshape(layers, (-1, *grid.shape)), 0, -1)


def structures_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    """One label map, in which the smaller structure lies on top; or one channel for each name."""
    header = structures_header(path, ReadOptions())
    names = dict(wanted.structures) or shared_ids([structure_names(path)], {})
    drawn = _drawn(path, Grid(header.shape, header.affine), names)
    if wanted.content == "fuzzy":
        channels = np.zeros((*header.shape, len(names)), bool)
        for label, (box, inside) in drawn.items():
            channels[..., list(names).index(label)][box] = inside
        return channels
    labels = np.zeros(header.shape, np.min_scalar_type(max(names)))
    covered: set[int] = set()
    for label, (box, inside) in drawn.items():
        covered.update(np.unique(labels[box][inside]).tolist())
        labels[box][inside] = label
    if wanted.kind == "labels" and (cut := [names[label] for label in sorted(covered - {0})]):
        warn(
            f"{path.name}: in one label map, smaller structures take voxels from {listed(cut)}. "
            "Fuzzy labels keep all whole, and FILE:NAME,NAME chooses among them"
        )
    return labels if wanted.kind == "labels" else np.minimum(labels, 1)
