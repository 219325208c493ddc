"""Where a transform would have led, had its file been read in another way.

Each other reading is an affine function of a voxel and of where that voxel leads now, so no file
need be read again.
"""

from typing import NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.core.group import Subject
from regeval.warps.pairing import world_to_space_of
from regeval.warps.spaces import MEANINGS, WORLDS, Meaning, matrix_in_space, world_to

OPPOSITE = "in the opposite direction (--invert)"
# One name for each way of reading a field, and a matrix.
_OF_FIELDS = (
    *("ants", "freesurfer", "mrtrix", "afni", "fsl", "fsl-absolute"),
    *("voxel", "voxel-zyx", "grid-sample", "grid-sample-corners"),
)
_OF_MATRICES = ("fsl", "greedy", "afni")
_ONE = np.diag([0.0, 0, 0, 1])


class Rival(NamedTuple):
    """Homogeneous matrices: a voxel x that leads to y would lead to `by_end @ y + by_start @ x`."""

    by_end: np.ndarray
    by_start: np.ndarray

    def then(self, matrix: np.ndarray) -> "Rival":
        return Rival(matrix @ self.by_end, matrix @ self.by_start)

    def ends(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        ndim = starts.shape[-1]
        moved = ends @ self.by_end[:ndim, :ndim].T + starts @ self.by_start[:ndim, :ndim].T
        return (moved + (self.by_end + self.by_start)[:ndim, 3]).astype(np.float32)


class _Spaces(NamedTuple):
    field: Subject
    image: Subject
    grid: Grid

    def of_reference(self, space: str) -> np.ndarray:
        return world_to(space, self.field.file_grid, self.field.places) @ self.grid.affine

    def of_subject(self, space: str) -> np.ndarray:
        return world_to_space_of(self.image, space, self.field.file_grid) @ self.grid.affine

    def in_voxels(self, rival: Rival, space: str) -> Rival:
        return rival.then(np.linalg.inv(self.of_subject(space)))


def _of_a_matrix(reading: dict, spaces: _Spaces) -> dict[str, Rival]:
    def by_matrix(matrix: np.ndarray, space: str) -> Rival:
        return spaces.in_voxels(Rival(0 * _ONE, matrix @ spaces.of_reference(space)), space)

    rivals = {OPPOSITE: by_matrix(np.linalg.inv(reading["matrix"]), reading["space"])}
    for name in _OF_MATRICES if reading.get("stored") else ():
        space = MEANINGS[name].space
        matrix = matrix_in_space(np.array(reading["stored"]), space)
        rivals[f"under the {name} convention"] = by_matrix(matrix, space)
        rivals[f"under the {name} convention, {OPPOSITE}"] = by_matrix(np.linalg.inv(matrix), space)
    return rivals


def _of_a_field(reading: dict, spaces: _Spaces) -> dict[str, Rival]:
    meaning = Meaning(*reading["meaning"])
    space = meaning.space
    affine = np.array(reading.get("then", np.eye(4)))
    start = spaces.of_reference(space)
    warp_alone = Rival(np.linalg.solve(affine, spaces.of_subject(space)), 0 * _ONE)
    opposite = Rival(-warp_alone.by_end, np.linalg.solve(affine, start) + start)
    rivals = {OPPOSITE: spaces.in_voxels(opposite, space)}
    if "then" in reading:
        rivals["without its affine (affines none)"] = spaces.in_voxels(warp_alone, space)
        inverted = warp_alone.then(np.linalg.inv(affine))
        rivals["with the inverse of its affine"] = spaces.in_voxels(inverted, space)
    if "beside" in reading:
        with_it = warp_alone.then(np.array(reading["beside"]))
        rivals["with the matrix beside it (--affines)"] = spaces.in_voxels(with_it, space)

    vector = Rival(warp_alone.by_end, -(_ONE if meaning.positions else start))
    to_stored = meaning.by_vector(reading["n_components"]).T
    for name in _OF_FIELDS:
        other = MEANINGS[name]
        turn = 0 * _ONE
        turn[:3, :3] = other.by_vector(reading["n_components"]) @ to_stored
        by_end, by_start = vector.then(turn)
        origin = _ONE if other.positions else spaces.of_reference(other.space)
        rival = Rival(by_end, by_start + origin)
        if other.space == space or {other.space, space} <= set(WORLDS):
            rival = rival.then(affine)
        rivals[f"under the {name} convention"] = spaces.in_voxels(rival, other.space)
    return rivals


def rival_readings(field: Subject, image: Subject, grid: Grid) -> dict[str, Rival]:
    """By what a message calls each. A field that is not from one file or matrix has none."""
    reading = field.notes.get("reading")
    if not reading:
        return {}
    spaces = _Spaces(field, image, grid)
    return _of_a_field(reading, spaces) if "meaning" in reading else _of_a_matrix(reading, spaces)
