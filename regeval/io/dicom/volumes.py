"""DICOM images: a series of slices, an enhanced multi-frame file, or a Siemens mosaic.

SimpleITK reads a plain file, since it knows where each modality keeps its spacing.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError, listed
from regeval.io.dicom.files import (
    Contents,
    Entry,
    Slice,
    dataset_of,
    entries_of,
    entry_of,
    group_of,
    is_mosaic,
    numbers_of,
    place_of_frame,
    refusal_as,
    series_at,
)
from regeval.io.formats.objects import itk_header, itk_voxels
from regeval.io.header import Header, ReadOptions, check_size
from regeval.io.text import reading
from regeval.warps.spaces import RAS_TO_LPS

UNEVEN = 0.05  # of the usual step between slices
SAME_PLACE = 1e-3  # mm
MOST_FOLDERS = 50  # in which the images of a structure set are looked for
SPLIT = "dcm2niix can split them"

FLOAT = np.dtype(np.float32)
_N_IN_MOSAIC = (0x0019, 0x100A)


def normal_of(axes: Sequence[float]) -> np.ndarray:
    return np.cross(axes[:3], axes[3:])


def slice_affine(
    position: Sequence[float], axes: Sequence[float], spacing: Sequence[float], step: np.ndarray
) -> np.ndarray:
    """From (column, row, slice) to RAS. DICOM's `spacing` is between rows, and then columns."""
    columns = np.multiply(axes[:3], spacing[1]), np.multiply(axes[3:], spacing[0]), step, position
    return RAS_TO_LPS @ np.vstack([np.column_stack(columns), [0, 0, 0, 1]])


def _why_repeated(slices: Sequence[Slice]) -> str:
    if len({one.echo for one in slices}) > 1:
        return "several echoes"
    if len({one.part for one in slices}) > 1:
        return "several kinds of image, such as magnitude and phase"
    return "several time points or directions"


def stacked(
    path: Path, slices: Sequence[Slice], names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The order of two or more slices along their normal, and the step between them in LPS.

    The step comes from the positions, so a tilted gantry gives a sheared grid, as it should.
    """
    first = slices[0]
    for name, one in zip(names, slices, strict=True):
        if one.position is None or one.axes is None or first.axes is None:
            raise InputError(f"{path}: {name} does not say where it lies, so it cannot be stacked")
        if one.size != first.size or not np.allclose(one.axes, first.axes, atol=1e-3):
            raise InputError(
                f"{path}: {name} and {names[0]} differ in size or orientation; {SPLIT}"
            )
    positions = np.array([one.position for one in slices])
    heights = positions @ normal_of(first.axes or ())
    order = np.argsort(heights, kind="stable")
    steps = np.diff(positions[order], axis=0)

    def two_at(index: np.intp) -> str:
        return f"{names[order[index]]} and {names[order[index + 1]]}"

    rises = np.diff(heights[order])
    if rises.min() < SAME_PLACE:
        raise InputError(
            f"{path}: its DICOM slices are not evenly spaced: {two_at(rises.argmin())} lie in one "
            f"place, as it holds {_why_repeated(slices)}; {SPLIT}"
        )
    usual = steps[np.argsort(rises)[(len(rises) - 1) // 2]]
    strays = np.linalg.norm(steps - usual, axis=1)
    if strays.max() > UNEVEN * np.linalg.norm(usual):
        gap = strays.argmax()
        raise InputError(
            f"{path}: its DICOM slices are not evenly spaced: {two_at(gap)} are "
            f"{np.linalg.norm(steps[gap]):.3g} mm apart, and others {np.linalg.norm(usual):.3g} "
            "mm. Some may be missing; if not, dcm2niix can resample them"
        )
    return order, steps.mean(axis=0)


def stored_frames(dataset: Any) -> np.ndarray:
    """(frames, rows, columns), before any scaling."""
    import imagecodecs
    from pydicom.encaps import generate_frames
    from pydicom.uid import JPEGLSTransferSyntaxes, JPEGTransferSyntaxes

    shape = -1, dataset.Rows, dataset.Columns
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in (*JPEGTransferSyntaxes, *JPEGLSTransferSyntaxes):
        return dataset.pixel_array.reshape(shape)
    # pydicom would need further packages for these.
    is_jpeg = syntax in JPEGTransferSyntaxes
    decode = imagecodecs.jpeg_decode if is_jpeg else imagecodecs.jpegls_decode
    n_frames = int(dataset.get("NumberOfFrames", 1))
    frames = generate_frames(dataset.PixelData, number_of_frames=n_frames)
    values = np.array(list(map(decode, frames)), np.int32).reshape(shape)
    if dataset.PixelRepresentation:
        half = 2 ** (dataset.BitsStored - 1)
        values = (values + half) % (2 * half) - half
    return values


def _scaled_frames(dataset: Any) -> np.ndarray:
    frames = stored_frames(dataset).astype(np.float32)
    for index, frame in enumerate(frames):
        scaling = group_of(dataset, index, "PixelValueTransformationSequence")
        frame *= float(scaling.get("RescaleSlope") or 1)
        frame += float(scaling.get("RescaleIntercept") or 0)
    return -frames if dataset.get("PhotometricInterpretation") == "MONOCHROME1" else frames


def measures_of(dataset: Any) -> tuple[tuple[float, ...], float]:
    """The spacing of pixels, and that of slices as it is stated."""
    measures = group_of(dataset, 0, "PixelMeasuresSequence")
    between = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or 1
    return numbers_of(measures, "PixelSpacing", 2) or (1, 1), abs(float(between))


def _is_enhanced(dataset: Any) -> bool:
    is_grey = dataset.get("SamplesPerPixel", 1) == 1
    has_groups = "PerFrameFunctionalGroupsSequence" in dataset
    return is_grey and has_groups and place_of_frame(dataset, 0).position is not None


def _enhanced(path: Path, dataset: Any) -> tuple[Header, np.ndarray]:
    """And the order of the frames."""
    n_frames = int(dataset.get("NumberOfFrames") or 1)
    check_size(path, (dataset.Columns, dataset.Rows, n_frames))
    if (n_placed := len(dataset.PerFrameFunctionalGroupsSequence)) != n_frames:
        raise InputError(f"{path}: has {n_frames} frames, but says where {n_placed} lie")
    slices = [place_of_frame(dataset, frame) for frame in range(n_frames)]
    spacing, between = measures_of(dataset)
    axes = slices[0].axes or (1, 0, 0, 0, 1, 0)
    order, step = np.zeros(1, int), between * normal_of(axes)
    if n_frames > 1:
        order, step = stacked(path, slices, [f"frame {frame + 1}" for frame in range(n_frames)])
    affine = slice_affine(slices[order[0]].position or (), axes, spacing, step)
    return Header(path, (*slices[0].size, n_frames), FLOAT, affine, n_times=1), order


def _mosaic(path: Path, dataset: Any) -> Header:
    """Siemens' own header has the number of tiles, and the way in which they run."""
    with warnings.catch_warnings(action="ignore"):  # that these readers are experimental
        from nibabel.nicom import csareader

    if "VFRAME" in dataset.ImageType:
        raise InputError(
            f"{path}: holds a mosaic of slices in United Imaging's layout, which is not read here. "
            "Convert it with dcm2niix"
        )
    place = place_of_frame(dataset, 0)
    siemens = csareader.get_csa_header(dataset)
    n_slices = siemens and csareader.get_n_mosaic(siemens)
    if not n_slices and _N_IN_MOSAIC in dataset:
        value = dataset[_N_IN_MOSAIC].value
        n_slices = int.from_bytes(value, "little") if isinstance(value, bytes) else int(value)
    if not n_slices or place.axes is None or place.position is None:
        raise InputError(f"{path}: this mosaic does not say how its slices lie; try dcm2niix")
    size = np.array(place.size) // math.ceil(math.sqrt(n_slices))
    normal = normal_of(place.axes)
    stated = csareader.get_slice_normal(siemens) if siemens else None
    if stated is not None and normal @ stated < 0:
        normal = -normal
    spacing, between = measures_of(dataset)
    affine = slice_affine(place.position, place.axes, spacing, between * normal)
    # The position is that of the whole mosaic, as if it were one slice with the same centre.
    affine[:, 3] += affine[:, :2] @ (place.size - size) / 2
    return Header(path, (*size.tolist(), n_slices), FLOAT, affine, n_times=1)


def _check_is_an_image(entry: Entry) -> None:
    if entry.kind == "damaged":
        raise InputError(f"{entry.path}: this DICOM file is truncated or damaged")
    if entry.place is None:
        raise refusal_as(entry.path, "an image")


def file_header(path: Path, wanted: ReadOptions) -> Header:
    entry = entry_of(path)
    _check_is_an_image(entry)
    with dataset_of(path) as dataset:
        if is_mosaic(dataset):
            header = _mosaic(path, dataset)
        else:
            header = (
                _enhanced(path, dataset)[0] if _is_enhanced(dataset) else itk_header(path, wanted)
            )
    # Its first axis runs along the columns already.
    return replace(header, frame=entry.frame_of_reference, places={"pixels": np.eye(4)})


def file_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    with dataset_of(path) as dataset:
        if is_mosaic(dataset):
            columns, rows, n_slices = _mosaic(path, dataset).shape
            side = math.ceil(math.sqrt(n_slices))
            tiles = _scaled_frames(dataset)[0, : side * rows, : side * columns]
            tiles = tiles.reshape(side, rows, side, columns).swapaxes(1, 2)
            return tiles.reshape(-1, rows, columns)[:n_slices].T
        if _is_enhanced(dataset):
            return _scaled_frames(dataset)[_enhanced(path, dataset)[1]].T
        return itk_voxels(path, wanted, volumes)


def _in_order(folder: Path, slices: list[Entry]) -> tuple[list[Path], np.ndarray]:
    places = [entry.place for entry in slices if entry.place]
    order, step = stacked(folder, places, [entry.path.name for entry in slices])
    return [slices[index].path for index in order], step


def _only_series(folder: Path) -> list[Entry]:
    contents = series_at(folder)
    for entry in contents.images:
        _check_is_an_image(entry)
    volumes = [entry.path.name for entry in contents.images if entry.kind == "volume"]
    firsts = [slices[0].path.name for slices in contents.series.values()] + volumes
    if len(firsts) != 1 or not contents.is_a_series:
        raise InputError(
            f"{folder}: holds {len(firsts)} DICOM series (of {listed(firsts, 3) or 'no file'}). "
            "Choose one by a pattern, give each a folder of its own, or convert them with dcm2niix"
        )
    return contents.images


def _header_of_slices(folder: Path, slices: list[Entry]) -> Header:
    files, step = _in_order(folder, slices)
    with reading(files[0]):
        first = file_header(files[0], ReadOptions())
    shape = (*first.shape[:2], len(files))
    check_size(folder, shape)
    affine = first.affine.copy()
    affine[:3, 2] = RAS_TO_LPS[:3, :3] @ step
    return replace(first, path=folder, shape=shape, dtype=FLOAT, affine=affine, n_times=1)


def series_header(folder: Path, wanted: ReadOptions) -> Header:
    return _header_of_slices(folder, _only_series(folder))


def series_voxels(folder: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    """Slice by slice, since each may be scaled in its own way."""
    files, _ = _in_order(folder, _only_series(folder))
    return np.concatenate([file_voxels(file, wanted, None).T for file in files]).T


def _folders_near(path: Path) -> Iterator[Path]:
    home = path.absolute().parent
    yield home
    for parent in (home, home.parent):
        try:
            yield from sorted(one for one in parent.iterdir() if one.is_dir() and one != home)
        except OSError:
            continue


def images_near(path: Path, series: set[str], frame: str) -> Header | None:
    """The images that a structure set was drawn on, if in its folder, below it or next to it."""
    for index, folder in enumerate(islice(_folders_near(path), MOST_FOLDERS)):
        try:
            files = sorted(folder.iterdir())
            sample = entries_of(files if index == 0 else files[:: len(files) // 4 + 1])
            if not any(one.series in series or one.frame_of_reference == frame for one in sample):
                continue
            images = Contents.of(entries_of(files)).images
            named = [one for one in images if one.series in series]
            in_frame = [one for one in images if one.frame_of_reference == frame]
            found = named if series else in_frame
            if len(found) > 1:
                return _header_of_slices(folder, found)
            if found:
                return file_header(found[0].path, ReadOptions())
        except (InputError, OSError):
            continue
    return None
