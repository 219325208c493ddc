"""Opening other tools' displacement fields as one kind of stack."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.core.grid import Grid, Reorientation
from regeval.core.group import GroupLike
from regeval.core.layout import Layout
from regeval.core.names import partner_order
from regeval.core.stacks import StackLike
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, check_choice, warn
from regeval.io.conventions import CONVENTIONS, ITK_FAMILY, Meaning, meaning_of
from regeval.io.formats import RAS_TO_LPS, Header, read_header, read_voxels, reading
from regeval.io.images import commonest_grid, grid_from, is_source, names_for, with_file_grids
from regeval.io.paths import PathLike, Source, extension_of, find_files, stem_of
from regeval.warps.algebra import overall_affine
from regeval.warps.fields import as_fields, make_fields
from regeval.warps.pairing import fsl_scaling, pair_with_fields
from regeval.warps.vectors import affine_of_vectors

FIELD_EXTENSIONS = (
    ".nii.gz",
    ".nii",
    ".hdr",
    ".nrrd",
    ".nhdr",
    ".mha",
    ".mhd",
    ".mgz",
    ".npy",
    ".npz",
)
AFFINE_EXTENSIONS = (".mat", ".tfm", ".txt")
LONGEST_VECTOR = 1e4  # millimetres or voxels; tools mark unmapped voxels with far larger ones


@dataclass(frozen=True, eq=False)
class _FieldFile:
    """`header.shape` is the file's three spatial sizes. Without `meaning`, the field is zero."""

    header: Header
    grid: Grid
    meaning: Meaning | None
    components_first: bool = False
    then: np.ndarray | None = None  # a RAS affine that follows the field


def _sizes_and_components(header: Header, convention: str) -> tuple[list[int], int, bool]:
    """The three spatial sizes, the number of components, and whether those come first."""
    shape = header.shape
    if convention == "voxel" and not header.placed and shape[:1] == (1,):
        shape = shape[1:]  # a network's batch axis
    if len(shape) >= (3 if convention == "voxel" else 4):
        could_be_first = shape[0] == len(shape) - 1 and shape[-1] not in (2, 3)
        are_first = convention == "voxel" and could_be_first
        components = shape[0] if are_first else shape[-1]
        sizes = [*(shape[1:] if are_first else shape[:-1]), 1][:3]
        fits_the_grid = components == 3 or (components == 2 and sizes[-1] == 1)
        if fits_the_grid and math.prod(sizes) * components == math.prod(shape):
            return sizes, components, are_first
    raise InputError(f"{header.path}: shape {header.shape} is not that of a displacement field")


def _inspect(path: Path, convention: str) -> _FieldFile:
    header = read_header(path)
    meaning = meaning_of(header, convention)
    sizes, components, components_first = _sizes_and_components(header, convention)
    # Networks write an identity affine for want of one.
    is_unplaced = convention == "voxel" and (header.affine == np.eye(4)).all()
    header = replace(header, shape=tuple(sizes), placed=header.placed and not is_unplaced)
    grid = grid_from(path, sizes, header.affine, header.placed)
    is_axial = np.abs(grid.affine[2, :2]).max() <= 1e-4
    if components == 2 and meaning.space in ("lps", "ras") and not is_axial:
        raise InputError(f"{path}: its vectors have two components, but its slice is not axial")
    return _FieldFile(header, grid, meaning, components_first)


def _stored_vectors(file: _FieldFile) -> np.ndarray:
    """The vectors as the file has them, shape (X, Y, Z, components)."""
    if file.meaning is None:
        return Layout.of_files(3).field(
            np.zeros((1, file.grid.size), np.float32), file.header.shape
        )
    stored = read_voxels(file.header.path)
    if file.components_first:
        stored = np.moveaxis(stored.reshape(-1, *file.header.shape), 0, -1)
    return stored.reshape(*file.header.shape, -1)


def _check_vectors(file: _FieldFile, n_huge: int, n_missing: int) -> None:
    path = file.header.path
    if n_huge:
        largest = np.nanmax(np.abs(_stored_vectors(file)))
        raise InputError(
            f"{path}: {n_huge:,} vectors are huge (up to {largest:.3g}), as "
            "tools mark unmapped voxels. Set them to NaN, or write the field without such sentinels"
        )
    if n_missing == file.grid.size:
        raise InputError(f"{path}: every vector is NaN")


def _check_kind(field: np.ndarray, file: _FieldFile) -> None:
    """Positions read as displacements double every length, and the reverse leaves none."""
    stretches = np.linalg.svd(overall_affine(field)[:-1, :-1], compute_uv=False)
    if file.meaning and file.meaning.positions and stretches.max() < 0.3:
        raise InputError(
            f"{file.header.path}: read as positions, but its values look like displacements. "
            "Name the convention that it was written in (fsl, not fsl-absolute?)"
        )
    if file.meaning == Meaning("fsl") and np.abs(stretches - 2).max() < 0.25:
        warn(f"{file.header.path}: doubles every length; should its convention be fsl-absolute?")


def _to_world(space: str, own: Grid) -> np.ndarray:
    if space == "fsl":
        return own.affine @ np.linalg.inv(fsl_scaling(own))
    return {"ras": np.eye(4), "lps": RAS_TO_LPS, "voxel": own.affine}[space]


def _read_field(*, file: _FieldFile, target: Grid, reorient: Reorientation) -> np.ndarray:
    """A file's vector v at its voxel i becomes `by_vector @ v + by_index @ i`, in one sweep."""
    own = Grid(file.header.shape, file.header.affine)
    meaning = file.meaning or Meaning("ras")
    to_target = np.linalg.solve(target.affine, np.eye(4) if file.then is None else file.then)
    by_vector = (to_target @ _to_world(meaning.space, own))[: target.ndim]
    by_index = (to_target @ own.affine)[: target.ndim]
    if meaning.positions:
        by_index = by_vector * [0, 0, 0, 1]
    # A displacement is where a voxel points, less the voxel's own index on the target.
    long_axes = [axis for axis, size in enumerate(own.shape) if size > 1]
    by_index[:, [*long_axes, 3]] -= reorient.index_map(file.grid.shape)
    stored = _stored_vectors(file)
    weights = by_vector[:, : stored.shape[-1]]
    vectors, n_huge, n_missing = affine_of_vectors(
        stored, weights, by_index, LONGEST_VECTOR, overwrite=True
    )
    _check_vectors(file, n_huge, n_missing)
    field = reorient(vectors.reshape(*file.grid.shape, -1))
    _check_kind(field, file)
    return field


def read_itk_affine(path: Path) -> np.ndarray:
    """An ITK transform file as a 4x4 matrix in RAS."""
    import SimpleITK as sitk

    with reading(path), path.open("rb") as stream:
        start = stream.read(64)
        if b"Insight Transform" not in start and b"Transform_" not in start:
            raise InputError(f"{path}: not an ITK or ANTs transform file")
        transform = sitk.ReadTransform(str(path))
    if not transform.IsLinear():
        raise InputError(f"{path}: not an affine transform; write it out as a dense field")
    ndim = transform.GetDimension()
    origin = np.array(transform.TransformPoint([0.0] * ndim))
    ends = np.array([transform.TransformPoint(step) for step in np.eye(ndim).tolist()])
    matrix = np.eye(4)
    matrix[:ndim, :ndim] = (ends - origin).T
    matrix[:ndim, 3] = origin
    return RAS_TO_LPS @ matrix @ RAS_TO_LPS


def _names(paths: Sequence[Path]) -> list[str]:
    """Subject names, less the endings that ANTs adds to a prefix."""
    stems = [stem_of(path) for path in paths]
    for ending in ("1Warp", "0Warp", "0GenericAffine"):
        if all(stem.endswith(ending) for stem in stems):
            prefixes = [stem.removesuffix(ending).rstrip("_.-") or "warp" for stem in stems]
            return names_for(paths, prefixes)
    return names_for(paths)


def affine_beside(warp: Path) -> Path | None:
    """The affine that ANTs wrote with a warp, if it is there."""
    file = warp.with_name(re.sub("1Warp$", "0GenericAffine.mat", stem_of(warp)))
    return file if file.suffix == ".mat" and file.is_file() else None


def _affines_for(paths: list[Path], affines: Sequence[Path] | None) -> list[Path | None]:
    """The given affines in the order of the fields, or else those that ANTs left beside them."""
    if affines:
        warps = _names(paths), [str(path) for path in paths]
        matrices = _names(affines), [str(path) for path in affines]
        return [affines[index] for index in partner_order(*warps, *matrices, "affines")]
    found = [affine_beside(path) for path in paths]
    if None in found and any(found):
        raise InputError(
            f"{paths[found.index(None)]} has no 0GenericAffine.mat beside it, though other warps do"
        )
    return found


def _affines_alone(matrices: list[Path], reference: PathLike | None) -> list[_FieldFile]:
    if reference is None:
        raise InputError(
            f"{matrices[0]}: an affine alone has no grid; give the reference image too"
        )
    header = read_header(find_files(reference)[0])
    header = replace(header, shape=(*header.shape, 1)[:3])
    grid = grid_from(header.path, header.shape, header.affine)
    return [_FieldFile(header, grid, None, then=read_itk_affine(path)) for path in matrices]


def _field_files(
    source: Source, convention: str, affines: Source | None, reference: PathLike | None
) -> tuple[list[Path], list[_FieldFile]]:
    is_itk = convention in ITK_FAMILY
    found = find_files(source, (*FIELD_EXTENSIONS, ".mat", ".tfm") if is_itk else FIELD_EXTENSIONS)
    paths = [path for path in found if not extension_of(path, AFFINE_EXTENSIONS)]
    matrices = [path for path in found if path not in paths]
    # ANTs leaves its inverse warps and warped images beside the warps.
    paths = [path for path in paths if re.search(r"\dWarp$", stem_of(path))] or paths
    if affines is not None and affines != "auto":
        if not is_itk:
            raise InputError(f"separate affines belong to ANTs, not to the {convention} convention")
        matrices = find_files(affines, AFFINE_EXTENSIONS)
    if not paths:
        return matrices, _affines_alone(matrices, reference)
    files = [_inspect(path.absolute(), convention) for path in paths]
    if is_itk and affines is not None:
        for index, matrix in enumerate(_affines_for(paths, matrices)):
            if matrix is not None:
                files[index] = replace(files[index], then=read_itk_affine(matrix))
    return paths, files


def _common_grid(
    paths: list[Path], files: list[_FieldFile], reference: PathLike | None
) -> tuple[Grid, Path]:
    """The grid that all the fields must lie on, and the file that it comes from."""
    first = commonest_grid([file.grid for file in files])
    grid = files[first].grid
    if reference is None:
        return grid, paths[first]
    header = read_header(find_files(reference)[0])
    wanted = grid_from(header.path, header.shape[:3], header.affine, header.placed)
    matches_by_shape = not grid.placed and grid.shape == wanted.shape
    return grid if matches_by_shape else wanted, header.path


def open_fields(
    source: Source | StackLike,
    convention: str = "ants",
    *,
    affines: Source | None = "auto",
    images: GroupLike | None = None,
    reference: PathLike | None = None,
) -> xr.DataArray:
    """Open one displacement field a subject as a lazy stack.

    Parameters
    ----------
    source
        A glob pattern, a folder or a list of paths; or an array of pull displacements in voxels.
    convention
        The tool that wrote the files: "ants", "itk", "elastix", "afni", "niftyreg", "spm", "fsl",
        "fsl-absolute" or "voxel". `regeval register` writes "ants".
    affines
        ANTs' affine files, which follow the warp. "auto" takes the `0GenericAffine.mat` beside
        each `1Warp` file. Pass None if the images are affinely aligned already.
    images
        The subjects' own images. FSL and voxel fields are relative to them. `warp` and `compare`
        see to that themselves; other functions need it here if the images lie on other grids.
    reference
        The reference image, which the fields must lie on. It gives affines alone a grid.

    Returns
    -------
    xarray.DataArray
        Pull displacements in reference voxels, with dims (subject, x, y[, z], axis).
    """
    check_choice("convention", convention, CONVENTIONS)
    if not is_source(source):
        return as_fields(source)
    paths, files = _field_files(source, convention, affines, reference)
    grid, owner = _common_grid(paths, files, reference)
    tasks = []
    for path, file in zip(paths, files, strict=True):
        reorient = file.grid.reorientation_onto(grid)
        if reorient is None:
            raise InputError(
                f"{path} is on the wrong grid ({file.grid.describe()}) for {owner} "
                f"({grid.describe()}). "
                "Fields must lie on the reference's grid: is this an inverse, or a coarse "
                "control grid?"
            )
        tasks.append(task(_read_field, file=file, target=grid, reorient=reorient))
    data = lazy_stack(tasks, (*grid.shape, grid.ndim), np.float32)
    fields = make_fields(data, grid, _names(paths))
    fields = fields.assign_coords(file=("subject", np.array(list(map(str, paths)), dtype=object)))
    fields = with_file_grids(fields, [file.header for file in files])
    if convention in ("fsl", "fsl-absolute", "voxel"):
        fields.attrs["relative_to"] = convention.removesuffix("-absolute")
    return fields if images is None else pair_with_fields(images, fields, "images")[0]
