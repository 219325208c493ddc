"""The coordinates in which each tool measures an image, and what its vectors mean in them."""

from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np

from regeval.stack.grid import Grid

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])

# RAS millimetres, with images without orientation metadata lying where that tool puts them.
WORLDS = ("ras", "itk", "niftyreg")
# Counted along a file's own axes, whatever its place.
INDEX_SPACES = ("voxel", "pixels", "unit", "unit-corners")
# From a picture's voxels to its "pixels", whose x is the column.
SWAP = np.eye(4)[[1, 0, 2, 3]]


class Meaning(NamedTuple):
    """A field holds positions or displacements in a `space`, with `axes` "lps", "zyx" or "xyz"."""

    space: str
    axes: str = "xyz"
    positions: bool = False

    def by_vector(self, n_components: int) -> np.ndarray:
        """The matrix (3, components) from a stored vector to one in the space."""
        matrix = (RAS_TO_LPS if self.axes == "lps" else np.eye(3))[:3, :n_components]
        return matrix[:, ::-1] if self.axes == "zyx" else matrix


ITK_FAMILY = ("ants", "itk", "elastix", "greedy")
FREESURFER = ("freesurfer", "synthmorph")
MEANINGS = {
    **dict.fromkeys(ITK_FAMILY, Meaning("itk", "lps")),
    "afni": Meaning("afni", "lps"),
    "niftyreg": Meaning("niftyreg", positions=True),
    "spm": Meaning("ras", positions=True),
    "mrtrix": Meaning("ras", positions=True),
    **dict.fromkeys((*FREESURFER, "dipy"), Meaning("ras")),
    "fsl": Meaning("fsl"),
    "fsl-absolute": Meaning("fsl", positions=True),
    "voxel": Meaning("voxel"),
    "voxel-zyx": Meaning("voxel", "zyx"),
    "grid-sample": Meaning("unit", "zyx", positions=True),
    "grid-sample-corners": Meaning("unit-corners", "zyx", positions=True),
}


class MatrixMeaning(NamedTuple):
    """A bare matrix acts in a `space`, whose coordinates `to_stored` turns into the file's own.

    One that `pushes` leads from the moving image to the fixed one.
    """

    description: str
    space: str
    to_stored: np.ndarray = np.eye(4)
    pushes: bool = False

    def in_space(self, stored: np.ndarray) -> np.ndarray:
        """As the map from the reference to the subject."""
        to_stored = self.to_stored
        if to_stored is SWAP and not is_planar(stored):
            to_stored = np.eye(4)[[2, 1, 0, 3]]
        pull = np.linalg.inv(stored) if self.pushes else stored
        return np.linalg.solve(to_stored, pull @ to_stored)


def is_planar(matrix: np.ndarray) -> bool:
    return bool((matrix[2] == [0, 0, 1, 0]).all() and not matrix[[0, 1, 3], 2].any())


_PUSHES = "a matrix from the moving image's columns and rows to the fixed one's"
_FROM_ONE = np.array([[1.0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])
MATRICES = {
    **dict.fromkeys(("fsl", "fsl-absolute"), MatrixMeaning("a FLIRT matrix", "fsl", pushes=True)),
    "afni": MatrixMeaning("an AFNI matrix", "afni", RAS_TO_LPS),
    "greedy": MatrixMeaning("a RAS matrix", "itk"),
    "niftyreg": MatrixMeaning("a RAS matrix", "niftyreg"),
    **dict.fromkeys(("mrtrix", "dipy"), MatrixMeaning("a RAS matrix", "ras")),
    "opencv": MatrixMeaning(_PUSHES, "pixels", pushes=True),
    "matlab": MatrixMeaning(f"{_PUSHES}, counted from 1", "pixels", _FROM_ONE, pushes=True),
    "voxel": MatrixMeaning("a matrix from the fixed image's pixels to the moving one's", "voxel"),
    "voxel-zyx": MatrixMeaning(
        "a matrix from the fixed image's columns and rows to the moving one's", "voxel", SWAP
    ),
}


def fsl_scaling(grid: Grid, voxel_sizes: np.ndarray) -> np.ndarray:
    """From voxels to FSL's millimetres, which run along the file's axes, left-handed."""
    scaling = np.diag([*voxel_sizes, 1.0])
    if np.linalg.det(grid.affine) > 0:
        scaling[0] = [-voxel_sizes[0], 0, 0, (grid.shape[0] - 1) * voxel_sizes[0]]
    return scaling


def _cardinal(grid: Grid) -> np.ndarray:
    """AFNI's: each axis along the world's nearest, from the same first voxel."""
    directions = grid.affine[:3, :3] / grid.spacing
    rows = np.arange(3)
    choices = np.array(list(permutations(rows)))
    columns = choices[np.abs(directions[rows, choices]).sum(axis=1).argmax()]
    cardinal = grid.affine.copy()
    cardinal[:3, :3] = 0
    cardinal[rows, columns] = np.sign(directions[rows, columns]) * grid.spacing[columns]
    return cardinal


def _unit(grid: Grid, at_corners: bool) -> np.ndarray:
    """From -1 to 1 between the outer voxels' centres, or else between their outer edges."""
    sizes = np.array(grid.shape, float)
    steps = 2 / np.maximum(sizes - at_corners, 1)
    matrix = np.diag([*steps, 1.0])
    matrix[:3, 3] = -steps * (sizes - 1) / 2
    return matrix


def world_to(space: str, file_grid: Grid, places: Mapping[str, np.ndarray]) -> np.ndarray:
    """The matrix from a file's world to a space. `places` has those that its grid cannot tell.

    >>> world_to("unit-corners", Grid((3, 5, 9), np.eye(4)), {}) @ [2, 2, 0, 1]
    array([ 1.,  0., -1.,  1.])
    """
    if space == "pixels":  # whose place is from the voxels
        return np.reshape(places.get(space, SWAP), (4, 4)) @ np.linalg.inv(file_grid.affine)
    if space in places:
        return np.reshape(places[space], (4, 4))
    if space in WORLDS:
        return np.eye(4)
    if space == "fsl":
        from_voxels = fsl_scaling(file_grid, file_grid.spacing)
    elif space == "afni":
        from_voxels = _cardinal(file_grid)
    elif space == "voxel":
        from_voxels = np.eye(4)
    else:
        from_voxels = _unit(file_grid, at_corners=space == "unit-corners")
    return from_voxels @ np.linalg.inv(file_grid.affine)
