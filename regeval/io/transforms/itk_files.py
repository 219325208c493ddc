"""ITK's transform files: ANTs' affines, and the composites that it and fMRIPrep write."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from regeval.core.grid import Grid
from regeval.io.formats.header import Header
from regeval.io.images import grid_from
from regeval.io.placing import RAS_TO_LPS
from regeval.io.text import reading
from regeval.io.transforms.steps import Affine, ByItk, Transform

HDF5_MARK = b"\x89HDF"


def is_itk_transform(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        start = stream.read(64)
    return b"Insight Transform" in start or b"Transform_" in start or start.startswith(HDF5_MARK)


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
    ndim = len(size)
    affine = np.eye(4)
    affine[:ndim, :ndim] = np.reshape(direction, (ndim, ndim)) * spacing
    affine[:ndim, 3] = origin
    shape = (*(int(length) for length in size), 1)[:3]
    return Header(path, shape, np.dtype(np.float32), RAS_TO_LPS @ affine)


def lattice_of(header: Header) -> Grid:
    return grid_from(header.path, header.shape, header.affine)


def _first_field(path: Path) -> tuple[Header | None, bool]:
    """The grid of the first field that a point meets, and whether an affine comes before it.

    It is read by h5py, since ITK would read every field whole.
    """
    import h5py

    with h5py.File(path) as file:
        groups = file["TransformGroup"]
        for n_before, key in enumerate(sorted(groups, key=int, reverse=True)):
            parts = groups[key]
            if "DisplacementField" in str(parts["TransformType"][0]):
                # Older files misspell the name.
                name = next(name for name in parts if name.endswith("FixedParameters"))
                fixed = np.asarray(parts[name], float)
                ndim = 3 if len(fixed) == 18 else 2
                pieces = np.split(fixed, [ndim, 2 * ndim, 3 * ndim])
                return header_from_itk(path, *pieces), n_before > 0
    return None, False


def _load(path: Path) -> Any:
    import SimpleITK as sitk

    return sitk.ReadTransform(str(path))


def _written_inverse(path: Path) -> Path | None:
    """The composite that runs the other way, under the name that ANTs or fMRIPrep gives it."""
    name, n_swaps = re.subn(r"_from-([^_]+)_to-([^_]+)", r"_from-\2_to-\1", path.name)
    if not n_swaps:
        name = name.replace("Composite.", "InverseComposite.").replace("InverseInverse", "")
    other = path.with_name(name)
    return other if other != path and other.is_file() else None


def read_itk_transform(path: Path) -> Transform:
    load = partial(_load, path.absolute())
    with reading(path), path.open("rb") as stream:
        header, is_led = _first_field(path) if stream.read(4) == HDF5_MARK else (None, False)
        transform = None if header else load()
    if transform is not None and transform.IsLinear():
        step = Affine(linear_part(transform))
        return Transform((path,), (step,), "itk", "an ITK affine", reading={"matrix": step.matrix})
    reference = None if is_led else header
    lattice = lattice_of(reference) if reference else None
    inverse = _written_inverse(path)
    backward = partial(read_itk_transform, inverse) if inverse else None
    steps = (ByItk(path, load, lattice),)
    return Transform((path,), steps, "itk", "an ITK composite", reference, backward)
