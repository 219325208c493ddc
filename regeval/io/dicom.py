"""DICOM series, by SimpleITK. A folder that holds one series stands for one image."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError

EXTENSIONS = (".dcm", ".dicom", ".ima")
UNEVEN = 0.05  # of the usual step between slices


@contextmanager
def quiet_itk() -> Iterator[Any]:
    """SimpleITK, without the warnings that it prints from C++."""
    import SimpleITK as sitk

    was_shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield sitk
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(was_shown)


def is_dicom(path: Path) -> bool:
    """Scanners often write no extension, so the file's own mark counts too."""
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in EXTENSIONS:
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def _series_in(folder: Path) -> list[tuple[str, ...]]:
    with quiet_itk() as sitk:
        reader = sitk.ImageSeriesReader
        ids = reader.GetGDCMSeriesIDs(str(folder))
        return [reader.GetGDCMSeriesFileNames(str(folder), one) for one in ids]


def dicom_images_in(folder: Path) -> list[Path]:
    """The folder itself if it holds one series, or its files if each is an image of its own."""
    files = [entry for entry in folder.iterdir() if is_dicom(entry)]
    if len(files) < 2:
        return files
    series = _series_in(folder)
    if all(len(one) == 1 for one in series):
        return files
    if len(series) > 1:
        raise InputError(
            f"{folder}: holds {len(series)} DICOM series. Give each a folder of its own, or "
            "convert them with dcm2niix"
        )
    return [folder]


def slice_reader(file: str | Path) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetImageIO("GDCMImageIO")
    reader.SetFileName(str(file))
    return reader


def series_slices(folder: Path) -> tuple[list[Any], np.ndarray]:
    """A reader for each slice, in order, and the step between slices in LPS millimetres.

    The step comes from the positions, so a tilted gantry gives a sheared grid, as it should.
    """
    (files,) = _series_in(folder)
    readers = [slice_reader(file) for file in files]
    for reader in readers:
        reader.ReadImageInformation()
    steps = np.diff([reader.GetOrigin() for reader in readers], axis=0)
    step = np.median(steps, axis=0)
    length = np.linalg.norm(step)
    is_one_size = len({reader.GetSize() for reader in readers}) == 1
    if not (is_one_size and length and np.abs(steps - step).max() <= UNEVEN * length):
        raise InputError(
            f"{folder}: its DICOM slices are not evenly spaced. Some may be missing, or there may "
            "be several echoes or phases; dcm2niix can split them"
        )
    return readers, steps.mean(axis=0)
