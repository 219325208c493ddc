"""The other ways in which a transform could have been meant.

Each is a function of the voxels and of where they lead now, so no file need be read again.
"""

from functools import cache, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from regeval.stack.group import Subject
from regeval.warps.algebra import fit_affine
from regeval.warps.fields import transformed_columns
from regeval.warps.pairing import world_to_space_of
from regeval.warps.spaces import (
    INDEX_SPACES,
    MATRICES,
    MEANINGS,
    RAS_TO_LPS,
    WORLDS,
    Meaning,
    is_planar,
    world_to,
)

OPPOSITE = "in the opposite direction (--invert)"
REVERSED = (
    "with the images' axes in reverse order, as SimpleITK and elastix take an array's (the "
    "convention elastix; for ANTsPy's order, ants)"
)
# One name for each way of reading a field, and a matrix.
_OF_FIELDS = (
    *("ants", "freesurfer", "mrtrix", "afni", "fsl", "fsl-absolute"),
    *("voxel", "voxel-zyx", "grid-sample", "grid-sample-corners"),
)
_OF_ARRAYS = ("voxel-zyx", "grid-sample", "grid-sample-corners", "ants", "dipy")
_OF_MATRICES = ("voxel", "voxel-zyx", "opencv", "matlab", "fsl", "greedy", "afni")
_ONE = np.diag([0.0, 0, 0, 1])
_IDENTITY = np.eye(4)


class SampledMap(NamedTuple):
    """Where a field leads from some of its voxels, as (ndim, P), and the affine nearest to that."""

    field: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, field: np.ndarray, voxels: np.ndarray) -> "SampledMap":
        starts = np.array(voxels.T, np.float32, order="C")
        ends = np.add(starts, field[tuple(voxels.T)].T, order="C")
        known = np.isfinite(ends).all(axis=0)
        return cls(field, starts, ends, fit_affine(starts.T[known], ends.T[known]))

    def inverted(self) -> np.ndarray:
        """Exactly for an affine, and to first order for what is left of the map."""
        rest = self.ends - transformed_columns(self.starts, self.affine)
        return transformed_columns(self.starts - rest, np.linalg.pinv(self.affine))

    def on_other_voxels(self, to_theirs: np.ndarray) -> np.ndarray:
        """Beyond the field's grid, the map goes on as its affine does."""
        theirs = transformed_columns(self.starts, to_theirs)
        inside = np.clip(theirs, 0, np.array(self.field.shape[:-1], np.float32)[:, None] - 1)
        beyond = self.affine[:-1, :-1] @ (theirs - inside)
        vectors = self.field[tuple(np.rint(inside).astype(int))].T
        return transformed_columns(inside + beyond + vectors, np.linalg.inv(to_theirs))


class Reading(NamedTuple):
    """Homogeneous matrices: a voxel x that leads to y would lead to `by_end @ y + by_start @ x`.

    Before that, the present map may be inverted, or taken as made on other voxels, to which the
    matrix `made_on` leads. One that `is_rare` is no tool's convention.
    """

    by_end: np.ndarray = _IDENTITY
    by_start: np.ndarray = 0 * _ONE
    is_inverted: bool = False
    made_on: np.ndarray | None = None
    is_rare: bool = False

    def then(self, matrix: np.ndarray) -> "Reading":
        return self._replace(by_end=matrix @ self.by_end, by_start=matrix @ self.by_start)

    def ends(self, present: SampledMap) -> np.ndarray:
        ends = present.inverted() if self.is_inverted else present.ends
        if self.made_on is not None:
            ends = present.on_other_voxels(self.made_on)
        ndim = len(ends)
        by_end, by_start = (matrix[[*range(ndim), 3]] for matrix in (self.by_end, self.by_start))
        moved = by_end[:, :ndim] @ ends + by_start[:, :ndim] @ present.starts
        moved += (by_end + by_start)[:, 3:]
        depths = np.where(moved[-1] > 0, moved[-1], np.nan)  # 1, but in a homography
        return (moved[:-1] / depths).astype(np.float32)


class _Spaces(NamedTuple):
    field: Subject
    image: Subject

    def of_reference(self, space: str) -> np.ndarray:
        return world_to(space, self.field.file_grid, self.field.places) @ self.field.grid.affine

    def of_subject(self, space: str) -> np.ndarray:
        return world_to_space_of(self.image, space, self.field.file_grid) @ self.field.grid.affine


def _of_a_matrix(reading: dict, spaces: _Spaces) -> dict[str, tuple[Reading, str]]:
    """Each other reading by its name, with the space that it leads into."""

    def by_matrix(matrix: np.ndarray, space: str) -> tuple[Reading, str]:
        return Reading(0 * _ONE, matrix @ spaces.of_reference(space)), space

    as_read = np.array(reading["matrix"])
    others = {OPPOSITE: by_matrix(np.linalg.inv(as_read), reading["space"])}
    stored = np.array(reading.get("stored", ()))
    for name in _OF_MATRICES if stored.size else ():
        meaning = MATRICES[name]
        if spaces.field.grid.ndim == 3 or is_planar(stored):
            matrix = meaning.in_space(stored)
            under = f"under the {name} convention"
            others[under] = by_matrix(matrix, meaning.space)
            others[f"{under}, {OPPOSITE}"] = by_matrix(np.linalg.inv(matrix), meaning.space)
    transposed = as_read.copy()
    transposed[:3, :3] = as_read[:3, :3].T
    others["with its matrix transposed"] = by_matrix(transposed, reading["space"])
    if reading["space"] not in INDEX_SPACES:
        flipped = RAS_TO_LPS @ as_read @ RAS_TO_LPS
        others["with RAS and LPS swapped"] = by_matrix(flipped, reading["space"])
    return others


def _of_a_field(reading: dict, spaces: _Spaces) -> dict[str, tuple[Reading, str]]:
    meaning = Meaning(*reading["meaning"])
    space = meaning.space
    affine = np.array(reading.get("then", np.eye(4)))
    start = spaces.of_reference(space)
    warp_alone = Reading(np.linalg.solve(affine, spaces.of_subject(space)), 0 * _ONE)
    opposite = Reading(-warp_alone.by_end, np.linalg.solve(affine, start) + start)
    others = {OPPOSITE: (opposite, space)}
    if "then" in reading:
        others["without its affine (affines none)"] = warp_alone, space
        others["with the inverse of its affine"] = warp_alone.then(np.linalg.inv(affine)), space
    if "beside" in reading:
        with_it = warp_alone.then(np.array(reading["beside"]))
        others["with the matrix beside it (--affines)"] = with_it, space

    vector = Reading(warp_alone.by_end, -(_ONE if meaning.positions else start))
    to_stored = meaning.by_vector(reading["n_components"]).T
    for name in reading.get("conventions", _OF_FIELDS):
        other = MEANINGS[name]
        turn = 0 * _ONE
        turn[:3, :3] = other.by_vector(reading["n_components"]) @ to_stored
        by_end, by_start, *_ = vector.then(turn)
        origin = _ONE if other.positions else spaces.of_reference(other.space)
        alternative = Reading(by_end, by_start + origin)
        if other.space == space or {other.space, space} <= set(WORLDS):
            alternative = alternative.then(affine)
        others[f"under the {name} convention"] = alternative, other.space
    return others


@lru_cache(maxsize=16)
def _of_any_transform(shape: tuple[int, ...], spacing: tuple[float, ...]) -> dict[str, Reading]:
    """Those that need no knowledge of its file, but only its displacements in voxels."""
    ndim = len(shape)
    last = np.array(shape) - 1.0
    reversal = np.eye(ndim)[::-1]

    def of_vectors(change: np.ndarray) -> Reading:
        matrix = np.eye(4)
        matrix[:ndim, :ndim] = change
        return Reading(matrix, _IDENTITY - matrix)

    def of_voxels(change: np.ndarray, shift: np.ndarray | float = 0) -> Reading:
        matrix = np.eye(ndim + 1)
        matrix[:-1] = np.column_stack([change, np.broadcast_to(shift, ndim)])
        return Reading(made_on=matrix)

    others = {OPPOSITE: Reading(is_inverted=True), REVERSED: of_voxels(reversal)}
    others["with its components in reverse order"] = of_vectors(reversal)
    for axes in (one for count in range(1, ndim + 1) for one in combinations(range(ndim), count)):
        is_flipped = np.isin(range(ndim), axes)
        signs = np.diag(1 - 2 * is_flipped)
        which = f"axis {' and '.join(map(str, axes))}"
        others[f"with the other sign along {which}"] = of_vectors(signs)
        others[f"with {which} running the other way"] = of_voxels(signs)
        others[f"with the images flipped along {which}"] = of_voxels(signs, is_flipped * last)
    units = {
        "millimetres, not voxels": np.array(spacing),
        "voxels, not millimetres": 1 / np.array(spacing),
    }
    for unit, sizes in () if np.allclose(spacing, 1) else units.items():
        others[f"with its lengths in {unit}"] = of_vectors(np.diag(1 / sizes))
        others[f"with its coordinates in {unit}"] = of_voxels(np.diag(sizes))
    others["with its lengths in halves of the image"] = of_vectors(np.diag(last / 2))
    return {name: other._replace(is_rare=name != OPPOSITE) for name, other in others.items()}


def other_readings(field: Subject, image: Subject, *, with_conventions: bool) -> dict[str, Reading]:
    """By what a message calls each. Those that an option gives come first."""
    reading = field.notes.get("reading")
    if not field.notes:  # an array of displacements in voxels, along the axes that it has here
        reading = {"meaning": MEANINGS["voxel"], "n_components": field.grid.ndim}
        reading["conventions"] = _OF_ARRAYS
        field = field.as_array()
        image = field
    found = {}
    if reading:
        if not with_conventions:
            reading = reading | {"conventions": (), "stored": ()}
        spaces = _Spaces(field, image)
        of_its_kind = _of_a_field if "meaning" in reading else _of_a_matrix
        to_voxels = cache(lambda space: np.linalg.inv(spaces.of_subject(space)))
        for name, (other, space) in of_its_kind(reading, spaces).items():
            found[name] = other.then(to_voxels(space))
    of_any = _of_any_transform(field.grid.shape, tuple(field.grid.spacing))
    return found | {name: other for name, other in of_any.items() if name not in found}
