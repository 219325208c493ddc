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


class Reading(NamedTuple):
    """Homogeneous matrices: a voxel x that leads to y would lead to `by_end @ y + by_start @ x`."""

    by_end: np.ndarray
    by_start: np.ndarray

    def then(self, matrix: np.ndarray) -> "Reading":
        return Reading(matrix @ self.by_end, matrix @ self.by_start)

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

    def in_voxels(self, alternative: Reading, space: str) -> Reading:
        return alternative.then(np.linalg.inv(self.of_subject(space)))


def _of_a_matrix(reading: dict, spaces: _Spaces) -> dict[str, Reading]:
    def by_matrix(matrix: np.ndarray, space: str) -> Reading:
        return spaces.in_voxels(Reading(0 * _ONE, matrix @ spaces.of_reference(space)), space)

    alternatives = {OPPOSITE: by_matrix(np.linalg.inv(reading["matrix"]), reading["space"])}
    for name in _OF_MATRICES if reading.get("stored") else ():
        space = MEANINGS[name].space
        matrix = matrix_in_space(np.array(reading["stored"]), space)
        alternatives[f"under the {name} convention"] = by_matrix(matrix, space)
        alternatives[f"under the {name} convention, {OPPOSITE}"] = by_matrix(
            np.linalg.inv(matrix), space
        )
    return alternatives


def _of_a_field(reading: dict, spaces: _Spaces) -> dict[str, Reading]:
    meaning = Meaning(*reading["meaning"])
    space = meaning.space
    affine = np.array(reading.get("then", np.eye(4)))
    start = spaces.of_reference(space)
    warp_alone = Reading(np.linalg.solve(affine, spaces.of_subject(space)), 0 * _ONE)
    opposite = Reading(-warp_alone.by_end, np.linalg.solve(affine, start) + start)
    alternatives = {OPPOSITE: spaces.in_voxels(opposite, space)}
    if "then" in reading:
        alternatives["without its affine (affines none)"] = spaces.in_voxels(warp_alone, space)
        inverted = warp_alone.then(np.linalg.inv(affine))
        alternatives["with the inverse of its affine"] = spaces.in_voxels(inverted, space)
    if "beside" in reading:
        with_it = warp_alone.then(np.array(reading["beside"]))
        alternatives["with the matrix beside it (--affines)"] = spaces.in_voxels(with_it, space)

    vector = Reading(warp_alone.by_end, -(_ONE if meaning.positions else start))
    to_stored = meaning.by_vector(reading["n_components"]).T
    for name in _OF_FIELDS:
        other = MEANINGS[name]
        turn = 0 * _ONE
        turn[:3, :3] = other.by_vector(reading["n_components"]) @ to_stored
        by_end, by_start = vector.then(turn)
        origin = _ONE if other.positions else spaces.of_reference(other.space)
        alternative = Reading(by_end, by_start + origin)
        if other.space == space or {other.space, space} <= set(WORLDS):
            alternative = alternative.then(affine)
        alternatives[f"under the {name} convention"] = spaces.in_voxels(alternative, other.space)
    return alternatives


def alternative_readings(field: Subject, image: Subject, grid: Grid) -> dict[str, Reading]:
    """By what a message calls each. A field that is not from one file or matrix has none."""
    reading = field.notes.get("reading")
    if not reading:
        return {}
    spaces = _Spaces(field, image, grid)
    return _of_a_field(reading, spaces) if "meaning" in reading else _of_a_matrix(reading, spaces)
