"""FNIRT's cubic spline coefficients, as `--cout` writes them."""

from functools import partial
from pathlib import Path

import numpy as np

from regeval.core.grid import Grid
from regeval.io.formats.nifti import nibabel_image
from regeval.io.formats.reading import read_voxels
from regeval.io.text import reading
from regeval.io.transforms.steps import Dense, Transform


def _displacements(path: Path, shape: tuple[int, ...], knot_spacing: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    values = read_voxels(path).astype(np.float32)
    cubic = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    for size, spacing in zip(shape, knot_spacing, strict=True):
        # One knot lies before the first voxel, unless there is a knot at every voxel.
        knots = np.arange(len(values)) - (spacing > 1)
        weights = np.nan_to_num(cubic(np.arange(size) / spacing - knots[:, None]))
        values = np.tensordot(values, weights.astype(np.float32), (0, 0))
    return np.moveaxis(values, 0, -1)


def read_coefficients(path: Path) -> Transform:
    """The header holds the reference's shape and voxel sizes, the knots' spacing, and the FLIRT
    matrix that FNIRT started from. The displacements are added after that matrix's inverse."""
    with reading(path), nibabel_image(path) as image:
        header = image.header
        shape = tuple(int(header[f"qoffset_{axis}"]) for axis in "xyz")
        voxel_sizes = [float(header[f"intent_p{axis}"]) for axis in "123"]
        knot_spacing = np.array(header["pixdim"][1:4], float)
        start = np.linalg.inv(header.get_sform())
    lattice = Grid(shape, np.diag([*voxel_sizes, 1]))
    load = partial(_displacements, path.absolute(), shape, knot_spacing)
    step = Dense(path, lattice, load, np.eye(3), (start @ lattice.affine)[:3], extends=True)
    return Transform((path,), (step,), "fsl", "FNIRT's spline coefficients, with their affine")
