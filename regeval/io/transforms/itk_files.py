"""ITK's transform files: ANTs' affines, and the composites that it and fMRIPrep write."""

import re
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from regeval.core.grid import Grid
from regeval.errors import InputError
from regeval.io.formats.header import Header, check_size
from regeval.io.images import grid_from
from regeval.io.orientation import RAS_TO_LPS, ras_affine
from regeval.io.text import read_text, reading
from regeval.io.transforms.steps import ItkStep, Transform, checked_affine

HDF5_MARK = b"\x89HDF"
# ITK's HDF5 library is not thread-safe: two reads at once can crash the process.
_ONE_READER = threading.Lock()


def is_itk_transform(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        start = stream.read(64)
    return b"Insight Transform" in start or b"Transform_" in start or start.startswith(HDF5_MARK)


def is_itk_text(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        return b"Insight Transform" in stream.read(64)


def linear_part(transform: Any) -> np.ndarray:
    """A SimpleITK transform that is linear, as a 4x4 matrix in RAS."""
    ndim = transform.GetDimension()
    origin = np.array(transform.TransformPoint([0.0] * ndim))
    ends = np.array([transform.TransformPoint(step) for step in np.eye(ndim).tolist()])
    matrix = np.eye(4)
    matrix[:ndim, :ndim] = (ends - origin).T
    matrix[:ndim, 3] = origin
    return RAS_TO_LPS @ matrix @ RAS_TO_LPS


def header_from_itk(
    path: Path, size: np.ndarray, origin: np.ndarray, spacing: np.ndarray, direction: np.ndarray
) -> Header:
    shape = (*(int(length) for length in size), 1)[:3]
    check_size(path, shape)
    return Header(path, shape, np.dtype(np.float32), ras_affine(origin, spacing, direction))


def _field_header(path: Path, fixed_parameters: Any) -> Header:
    numbers = np.asarray(fixed_parameters, float)
    ndim = 3 if len(numbers) == 18 else 2
    return header_from_itk(path, *np.split(numbers, [ndim, 2 * ndim, 3 * ndim]))


def lattice_of(header: Header) -> Grid:
    return grid_from(header.path, header.shape, header.affine)


def _first_field(path: Path) -> tuple[Header | None, bool]:
    """The grid of the first field that a point meets, and whether an affine comes before it.

    It is read by h5py, since ITK would read every field whole.
    """
    import h5py

    with h5py.File(path) as file:
        groups = file["TransformGroup"]
        if len(groups) > 1 and "Composite" not in str(groups["0"]["TransformType"][0]):
            raise InputError(f"{path}: holds {len(groups)} separate transforms; save them as text")
        for n_before, key in enumerate(sorted(groups, key=int, reverse=True)):
            parts = groups[key]
            if "DisplacementField" in str(parts["TransformType"][0]):
                # Older files misspell the name.
                name = next(name for name in parts if name.endswith("FixedParameters"))
                return _field_header(path, parts[name]), n_before > 0
    return None, False


def _read(path: Path) -> Any:
    import SimpleITK as sitk

    with _ONE_READER:
        return sitk.ReadTransform(str(path))


def from_text(text: str) -> Any:
    """SimpleITK reads only files, and not the kind of affine that c3d and fMRIPrep write."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "transform.tfm")
        file.write_text(text.replace("MatrixOffsetTransformBase", "AffineTransform"), "utf-8")
        return _read(file)


def _load(path: Path) -> Any:
    if not is_itk_text(path) or "MatrixOffsetTransformBase" not in read_text(path):
        return _read(path)
    return from_text(read_text(path))


def _written_inverse(path: Path) -> Path | None:
    """The composite that runs the other way, under the name that ANTs or fMRIPrep gives it."""
    name, n_swaps = re.subn(r"_from-([^_]+)_to-([^_]+)", r"_from-\2_to-\1", path.name)
    if not n_swaps:
        name = name.replace("Composite.", "InverseComposite.").replace("InverseInverse", "")
    other = path.with_name(name)
    return other if other != path and other.is_file() else None


def _affine(transform: Any, path: Path) -> Transform:
    step = checked_affine(path, linear_part(transform))
    return Transform((path,), (step,), "itk", "an ITK affine", reading={"matrix": step.matrix})


def from_simpleitk(transform: Any, label: str) -> Transform:
    """A transform in memory. It has a grid if a displacement field is the first to move a point."""
    path = Path(label)
    if transform.IsLinear():
        return _affine(transform, path)
    first = transform.Downcast()
    while first.GetName() == "CompositeTransform":
        first = first.GetNthTransform(first.GetNumberOfTransforms() - 1).Downcast()
    is_field = first.GetName() == "DisplacementFieldTransform"
    reference = _field_header(path, first.GetFixedParameters()) if is_field else None
    step = ItkStep(path, transform.Downcast, lattice_of(reference) if reference else None)
    return Transform((path,), (step,), "itk", "a SimpleITK transform", reference)


def read_itk_transform(path: Path) -> Transform:
    load = partial(_load, path.absolute())
    with reading(path), path.open("rb") as stream:
        header, is_led = _first_field(path) if stream.read(4) == HDF5_MARK else (None, False)
        transform = None if header else load()
    if transform is not None and transform.IsLinear():
        return _affine(transform, path)
    reference = None if is_led else header
    lattice = lattice_of(reference) if reference else None
    inverse = _written_inverse(path)
    backward = partial(read_itk_transform, inverse) if inverse else None
    steps = (ItkStep(path, load, lattice),)
    return Transform((path,), steps, "itk", "an ITK composite", reference, backward)
