"""Files that hold one vector a voxel."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from regeval.core.grid import Grid
from regeval.errors import InputError
from regeval.io.formats.header import A_FIELD, Header
from regeval.io.formats.reading import ImageFile, absolute, read_header, read_voxels
from regeval.io.images import grid_from
from regeval.io.transforms.conventions import (
    OF_ARRAYS,
    checked_convention,
    meaning_of,
    override_convention,
)
from regeval.io.transforms.steps import Dense, Transform, lattice_points
from regeval.warps.spaces import MEANINGS, WORLDS, Meaning, world_to

SPACES = {
    "fsl": "FSL's scaled voxels",
    "afni": "AFNI's cardinal millimetres",
    "voxel": "voxels",
    "unit": "the range -1 to 1",
    "unit-corners": "the range -1 to 1, between the outer voxels' centres",
}


def sizes_and_components(header: Header, convention: str) -> tuple[list[int], int, bool]:
    """The three spatial sizes, the number of components, and whether those come first."""
    shape = header.shape
    is_array = convention in OF_ARRAYS
    if is_array and not header.placed and shape[:1] == (1,):
        shape = shape[1:]  # a network's batch axis
    if len(shape) >= (3 if is_array else 4):
        could_be_first = shape[0] == len(shape) - 1 and shape[-1] not in (2, 3)
        are_first = is_array and could_be_first
        components = shape[0] if are_first else shape[-1]
        sizes = [*(shape[1:] if are_first else shape[:-1]), 1][:3]
        fits_the_grid = components == 3 or (components == 2 and sizes[-1] == 1)
        if fits_the_grid and math.prod(sizes) * components == math.prod(shape):
            return sizes, components, are_first
    raise InputError(f"{header.path}: shape {header.shape} is not that of a displacement field")


def _stored_vectors(file: ImageFile, sizes: list[int], components_first: bool) -> np.ndarray:
    stored = read_voxels(file, wanted=A_FIELD)
    if not isinstance(file, Path):  # the vectors are converted in place, and these are the user's
        stored = np.array(stored, np.result_type(stored.dtype, np.float32))
    if components_first:
        stored = np.moveaxis(stored.reshape(-1, *sizes), 0, -1)
    return stored.reshape(*sizes, -1)


def _holds_mrtrix_positions(file: ImageFile, header: Header, convention: str) -> bool:
    """MRtrix signs every file that it converts, so the values must be looked at too."""
    is_signed = header.intent is not None and header.intent.description.startswith("MRtrix")
    if not is_signed or convention not in MEANINGS:
        return False
    if MEANINGS[convention].positions or header.shape[3:] != (3,):
        return False
    places = lattice_points(Grid(header.shape[:3], header.affine)).reshape(-1, 3)
    vectors = read_voxels(file).reshape(-1, 3)
    known = np.isfinite(vectors).all(axis=1)
    spread = places[known].var(axis=0).sum()
    return bool((vectors - places)[known].var(axis=0).sum() < 0.25 * spread)


def _describe(meaning: Meaning) -> str:
    axes = {"lps": "LPS ", "zyx": "last axis first, ", "xyz": "RAS " * (meaning.space in WORLDS)}
    kind = "positions" if meaning.positions else "displacements"
    return f"{kind} in {axes[meaning.axes]}{SPACES.get(meaning.space, 'millimetres')}"


def read_dense(file: ImageFile, convention: str) -> Transform:
    """Under the `convention`, unless the header shows that to be wrong."""
    header = read_header(absolute(file), A_FIELD)
    if _holds_mrtrix_positions(file, header, convention):
        convention = override_convention(
            header, convention, "MRtrix's mark, and holds positions", "mrtrix"
        )
    return dense_transform(file, header, checked_convention(header, convention))


def dense_transform(file: ImageFile, header: Header, convention: str) -> Transform:
    path = file if isinstance(file, Path) else header.path
    meaning = meaning_of(header, convention)
    sizes, n_components, components_first = sizes_and_components(header, convention)
    # Networks write an identity affine for want of one.
    is_unplaced = convention in OF_ARRAYS and (header.affine == np.eye(4)).all()
    header = replace(header, shape=tuple(sizes), placed=header.placed and not is_unplaced)
    grid = grid_from(path, sizes, header.affine, header.placed)
    is_axial = np.abs(grid.affine[2, :2]).max() <= 1e-4
    if n_components == 2 and meaning.space in WORLDS and not is_axial:
        raise InputError(f"{path}: its vectors have two components, but its slice is not axial")
    affine = grid.affine if sizes[-1] == 1 else header.affine  # a 2D header may lack a third axis
    header = replace(header, affine=affine)
    file_grid = Grid(header.shape, affine)
    lattice = file_grid.moved(world_to(meaning.space, file_grid, header.places))
    by_index = lattice.affine[:3].copy()
    if meaning.positions:
        by_index[:n_components] = 0
    load = partial(_stored_vectors, absolute(file), sizes, components_first)
    extends = meaning.positions or meaning.space not in ("itk", "ras")
    step = Dense(path, lattice, load, meaning.by_vector(n_components), by_index, extends)
    reading = {"meaning": meaning, "n_components": n_components}
    return Transform((path,), (step,), meaning.space, _describe(meaning), header, reading=reading)
