"""Files that hold a vector at each voxel or knot, and the convention that they are written in.

Several tools write the same shape and intent code and mean different things, so the name is
followed unless the file shows it to be wrong.
"""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError, warn
from regeval.io.formats.nifti import FSL_COEFFICIENTS, nibabel_image
from regeval.io.formats.objects import ImageObject
from regeval.io.formats.reading import ImageFile, absolute, read_header, read_voxels
from regeval.io.header import A_FIELD, Header, Intent, check_size
from regeval.io.paths import extension_of
from regeval.io.text import first_bytes, reading
from regeval.io.transforms.steps import Dense, Transform, lattice_points
from regeval.stack.grid import Grid
from regeval.stack.origins import BY_OWN_SEARCH, FUSED_MARK, OWN_SEARCH_MARK
from regeval.warps.spaces import (
    FREESURFER,
    ITK_FAMILY,
    MATRICES,
    MEANINGS,
    WORLDS,
    Meaning,
    world_to,
)

CONVENTIONS = (*(MEANINGS | MATRICES),)
FSL = ("fsl", "fsl-absolute")
OF_ARRAYS = ("voxel", "voxel-zyx", "grid-sample", "grid-sample-corners")

RAS_DISPLACEMENT = 1006
VECTOR = 1007
FNIRT_FIELD = 2006
FNIRT_CUBIC = 2007
FNIRTFILEUTILS = "fnirtfileutils --in=IN --ref=REFERENCE --out=OUT --withaff"
REG_TRANSFORM = "reg_transform -ref REFERENCE -def IN OUT"
NIFTYREG_VELOCITIES = (3, 4)

SPACES = {
    "fsl": "FSL's scaled voxels",
    "afni": "AFNI's cardinal millimetres",
    "voxel": "voxels",
    "unit": "the range -1 to 1",
    "unit-corners": "the range -1 to 1, between the outer voxels' centres",
}


def _intent(header: Header) -> Intent:
    return header.intent or Intent()


def _niftyreg_kind(header: Header) -> float:
    return _intent(header).p1 if _intent(header).name == "NREG_TRANS" else 0


def _beyond_the_grid(header: Header) -> tuple[int, ...]:
    return header.shape[3:] if header.intent else ()


def _is_called_a_velocity(header: Header) -> bool:
    words = f"{_intent(header).name} {_intent(header).description}".lower()
    return "velocit" in words or "flow field" in words


def has_cubic_coefficients(header: Header) -> bool:
    return _intent(header).code == FNIRT_CUBIC and bool(_intent(header).p1)


# What else a file of vectors may hold: its name, its signature, and what makes a warp of it.
NOT_WARPS: tuple[tuple[str, Callable[[Header], bool], str], ...] = (
    (
        "FNIRT's other spline coefficients",
        lambda header: _intent(header).code in FSL_COEFFICIENTS,
        FNIRTFILEUTILS,
    ),
    (
        "NiftyReg's velocity field",
        lambda header: _niftyreg_kind(header) in NIFTYREG_VELOCITIES,
        REG_TRANSFORM,
    ),
    ("NiftyReg's spline coefficients", lambda header: _niftyreg_kind(header) >= 2, REG_TRANSFORM),
    (
        "MRtrix's four half-way fields",
        lambda header: _beyond_the_grid(header) == (3, 4),
        "warpconvert IN warpfull2deformation OUT -template REFERENCE",
    ),
    (
        "the two directions of a DIPY mapping",
        lambda header: _beyond_the_grid(header) == (3, 2),
        "save_nifti(OUT, mapping.get_forward_field(), static_affine), and give the convention dipy",
    ),
    ("a velocity field", _is_called_a_velocity, "the tool that made it"),
    (
        "several fields in one file, such as a velocity field over time",
        lambda header: len(_beyond_the_grid(header)) == 2 and header.shape[3] > 1,
        "the tool that made it",
    ),
)


def _written_by(header: Header) -> tuple[str, tuple[str, ...]]:
    """What the header shows, and the conventions that could be."""
    intent = _intent(header)
    by_anyone = (*FREESURFER, "mrtrix", "dipy", *OF_ARRAYS)
    if intent.name == "NREG_TRANS":
        return "NiftyReg's name NREG_TRANS", ("niftyreg",)
    if intent.name == "Mapping":
        return "SPM's name Mapping", ("spm",)
    if intent.code == FNIRT_FIELD:
        return "FNIRT's intent code 2006", FSL
    if intent.code in (VECTOR, RAS_DISPLACEMENT) and len(header.shape) == 5:
        return f"ITK's layout, with intent code {intent.code}", (*ITK_FAMILY, "afni", *by_anyone)
    if header.intent is not None and len(header.shape) == 4:
        return f"shape {header.shape}", (*FSL, "afni", *by_anyone)
    if header.intent is not None and len(header.shape) == 5:
        return f"shape {header.shape} and no tool's name", (*ITK_FAMILY, "afni", "spm", *by_anyone)
    if header.path.suffix.lower() in (".npy", ".npz"):
        return "no geometry", OF_ARRAYS
    return "no tool's name", (*ITK_FAMILY, *by_anyone)


def _overridden(header: Header, convention: str, shown: str, instead: str) -> str:
    warn(f"{header.path}: read under the {instead} convention, not {convention}, as it has {shown}")
    return instead


def _checked_convention(header: Header, convention: str) -> str:
    """The convention to read a field in. A file that only one tool writes is read as that does."""
    if convention not in MEANINGS:
        raise InputError(f"{header.path}: {convention} is for matrices. Optical flow is voxel-zyx")
    if header.intent is None and extension_of(header.path) == ".hdr":
        raise InputError(f"{header.path}: Analyze files do not say how a field lies; use NIfTI")
    for what, signature, advice in NOT_WARPS:  # an image in memory has not met the table of formats
        if signature(header):
            raise InputError(f"{header.path}: holds {what}, not a warp. Convert it with {advice}")
    intent = _intent(header)
    is_mgh = (extension_of(header.path) or "").startswith(".mg")
    if is_mgh and convention in ITK_FAMILY:
        return _overridden(header, convention, "FreeSurfer's format", "freesurfer")
    if intent.description == "Deformation" and len(header.shape) == 5 and convention != "spm":
        return _overridden(header, convention, "SPM's mark for a field of positions", "spm")
    shown, possible = _written_by(header)
    if convention not in possible:
        raise InputError(
            f"{header.path}: read as {convention}, but its header has {shown}. "
            f"Name the convention that it was written in: {' or '.join(possible)}"
        )
    return convention


def _meaning_of(header: Header, convention: str) -> Meaning:
    intent = _intent(header)
    meaning = MEANINGS[convention]
    if convention == "niftyreg":
        return meaning._replace(positions=intent.p1 == 0)
    if convention in ITK_FAMILY and intent.code == RAS_DISPLACEMENT:
        return meaning._replace(axes="xyz")
    if convention in ITK_FAMILY and intent.is_regevals:
        return meaning._replace(space="ras")
    return meaning


def vector_layout(header: Header, convention: str) -> tuple[list[int], int, bool] | None:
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
    return None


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


def registration_summary(field: Path) -> dict[str, Any]:
    """The registration.json that `register` wrote with this field, or else nothing."""
    try:
        folder = field.resolve().parent
        summary = json.loads((folder.parent / "registration.json").read_bytes())
        is_its_own = folder.name == "fields" and "method" in summary["request"]
        return summary if is_its_own else {}
    except (OSError, ValueError, KeyError, TypeError):  # there is none, or it is another tool's
        return {}


def _with_marks(transform: Transform, header: Header) -> Transform:
    """Earlier releases of `register` left no mark in the file, but recorded the method."""
    intent = _intent(header)
    summary = registration_summary(header.path) if intent.is_regevals else {}
    is_recorded = bool(summary) and summary["request"]["method"] in BY_OWN_SEARCH
    fused = f", {FUSED_MARK}" * (FUSED_MARK in intent.description)
    is_own = is_recorded or OWN_SEARCH_MARK in intent.description
    return replace(transform, is_own=is_own, description=transform.description + fused)


def read_dense(file: ImageFile, convention: str) -> Transform:
    """Under the `convention`, unless the header shows that to be wrong."""
    header = read_header(absolute(file), A_FIELD)
    if _holds_mrtrix_positions(file, header, convention):
        convention = _overridden(header, convention, "MRtrix's mark, and holds positions", "mrtrix")
    transform = dense_transform(file, header, _checked_convention(header, convention))
    return _with_marks(transform, header)


def dense_transform(file: ImageFile, header: Header, convention: str) -> Transform:
    path = file if isinstance(file, Path) else header.path
    meaning = _meaning_of(header, convention)
    layout = vector_layout(header, convention)
    if layout is None:
        raise InputError(f"{header.path}: shape {header.shape} is not that of a displacement field")
    sizes, n_components, components_first = layout
    # Networks write an identity affine for want of one.
    is_unplaced = convention in OF_ARRAYS and (header.affine == np.eye(4)).all()
    header = replace(header, shape=tuple(sizes), placed=header.placed and not is_unplaced)
    grid = replace(header, path=path).grid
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


def _flow(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    with reading(path):
        return np.fromfile(path, "<f4", offset=12).reshape(shape)


def read_flo(path: Path) -> Transform:
    """Middlebury's format: each pixel's shift along the columns and the rows, to the next frame."""
    start = first_bytes(path)
    if len(start) < 12 or not start.startswith(b"PIEH"):
        raise InputError(f"{path}: not optical flow in Middlebury's format, which starts with PIEH")
    columns, rows = np.frombuffer(start[4:12], "<i4").tolist()
    check_size(path, (rows, columns))
    header = Header(path, (rows, columns, 2), np.dtype(np.float32), np.eye(4), placed=False)
    flow = ImageObject(header, partial(_flow, path.absolute(), header.shape))
    return dense_transform(flow, header, "voxel-zyx")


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


def read_coefficients(path: Path, convention: str) -> Transform:
    """The header holds the reference's shape and voxel sizes, the knots' spacing, and the FLIRT
    matrix that FNIRT started from. The displacements are added after that matrix's inverse."""
    if convention not in FSL:
        raise InputError(
            f"{path}: holds FNIRT's spline coefficients. Give the convention fsl, or write out a "
            f"dense field with {FNIRTFILEUTILS}"
        )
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
