"""Opening other tools' transforms as one kind of stack."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from regeval.core.common_grid import box_of, corners_in, crop_onto, shared_part
from regeval.core.grid import Grid
from regeval.core.group import GroupLike
from regeval.core.stacks import StackLike, as_handed_out
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, check_choice, warn
from regeval.io.formats.header import Header
from regeval.io.images import (
    commonest_grid,
    grid_from,
    is_source,
    reference_header,
    with_file_grids,
)
from regeval.io.paths import PathLike, Source
from regeval.io.transforms.conventions import CONVENTIONS
from regeval.io.transforms.finding import transform_readers
from regeval.io.transforms.reading import inverse_of, missing_grid
from regeval.io.transforms.sampling import field_on
from regeval.io.transforms.steps import Dense, Transform, n_leading_affines, product
from regeval.warps.fields import as_fields, make_fields
from regeval.warps.pairing import pair_with_fields
from regeval.warps.spaces import INDEX_SPACES, WORLDS, world_to

MOST_GROWTH = 8  # of the one grid that holds all subjects' inverse warps, over one of theirs


def _grid_of(header: Header) -> Grid:
    return grid_from(header.path, header.shape, header.affine, header.placed)


def _in_the_tools_world(header: Header, space: str) -> Header:
    if space not in WORLDS or space not in header.places:
        return header
    return replace(header, affine=header.places[space] @ header.affine, placed=True, places={})


def _where_the_inverse_lies(transform: Transform) -> Header:
    """ANTs' inverse warp comes after an affine, so its voxels lie where that affine is undone."""
    n_affines = n_leading_affines(transform.steps)
    step = transform.steps[n_affines] if n_affines < len(transform.steps) else None
    if not isinstance(step, Dense) or transform.space not in WORLDS:
        raise missing_grid(transform)
    affine = np.linalg.solve(product(transform.steps[:n_affines]), step.lattice.affine)
    return Header(step.path, step.lattice.shape, np.dtype(np.float32), affine)


def _holding_all(grids: list[Grid], path: object) -> Grid:
    first = grids[0]
    corners = np.vstack([corners_in(grid, first)[:, : first.ndim] for grid in grids])
    box = box_of(first, np.floor(corners.min(axis=0) + 1e-3), np.ceil(corners.max(axis=0) - 1e-3))
    if box.size > MOST_GROWTH * first.size:
        raise InputError(
            f"{path}: the subjects lie too far apart for their inverses to share a grid. Open one "
            "at a time, or give the reference image"
        )
    return box


def _wrong_grid(header: Header, owner: Header) -> InputError:
    return InputError(
        f"{header.path} is on the wrong grid ({_grid_of(header).describe()}) for {owner.path} "
        f"({_grid_of(owner).describe()}). Fields must lie on the reference's grid: is this an "
        "inverse, or a coarse control grid?"
    )


def _without_a_reference(transforms: list[Transform]) -> tuple[Grid, list[Header]]:
    """The grid that the transforms agree on, and the file that each is measured from."""
    headers = [
        _in_the_tools_world(own.reference or _where_the_inverse_lies(own), own.space)
        for own in transforms
    ]
    grids = [_grid_of(header) for header in headers]
    if transforms[0].reference is None:
        return _holding_all(grids, headers[0].path), headers
    usual = commonest_grid(grids)
    grid = grids[usual]
    if transforms[0].space == "afni":  # which pads each warp as far as that one needs
        grid = shared_part(grid, grids) or grid
    for header, own in zip(headers, grids, strict=True):
        is_padded = transforms[0].space == "afni" and crop_onto(own, grid)
        if not is_padded and own.reorientation_onto(grid) is None:
            raise _wrong_grid(header, headers[usual])
    return grid, headers


def _as_an_array_has_it(reference: Header) -> Header:
    thin_last = Grid(reference.shape, reference.affine).thin_last()
    return replace(reference, shape=thin_last.shape, affine=thin_last.affine)


def _in_space(header: Header, space: str) -> Grid:
    to_space = world_to(space, Grid(header.shape, header.affine), header.places)
    return _grid_of(header).moved(to_space)


def _measured_from(transform: Transform, reference: Header) -> tuple[Header, bool]:
    """The file whose axes a transform is measured along: its own, if it has a place. And whether
    its vectors must be interpolated."""
    grid = _grid_of(reference)
    if transform.reference is None:
        return reference, False
    own = _in_the_tools_world(transform.reference, transform.space)
    own_grid = _grid_of(own)
    if own_grid.reorientation_onto(grid) is not None:
        return own if own.placed else _as_an_array_has_it(reference), False
    if transform.space in INDEX_SPACES or shared_part(grid, [own_grid]) is None:
        raise _wrong_grid(own, reference)
    if crop_onto(own_grid, grid):
        return own, False
    if transform.space != "afni":
        return own, True
    # AFNI sees both files without their obliquity, and may have written the warp so.
    return reference, not crop_onto(_in_space(own, "afni"), _in_space(reference, "afni"))


def _on_its_place(transforms: list[Transform], reference: Header) -> list[Header]:
    found = [_measured_from(own, reference) for own in transforms]
    pairs = zip(transforms, found, strict=True)
    off_the_grid = [own.reference for own, (_, is_off) in pairs if is_off and own.reference]
    if off_the_grid:
        first, *others = off_the_grid
        message = (
            f"{first.path} ({_grid_of(first).describe()}) is not on the grid of {reference.path} "
            f"({_grid_of(reference).describe()}), so its vectors are interpolated"
        )
        warn(f"{message}, as are those of {len(others)} more" if others else message)
    return [header for header, _ in found]


def _on_a_reference(transforms: list[Transform], source: PathLike) -> tuple[Grid, list[Header]]:
    reference = _in_the_tools_world(reference_header(source), transforms[0].space)
    is_by_index = not reference.placed and all(own.reference for own in transforms)
    if not is_by_index:
        return _grid_of(reference), _on_its_place(transforms, reference)
    grid, headers = _without_a_reference(transforms)
    if grid.shape != _grid_of(reference).shape:
        raise _wrong_grid(headers[0], reference)
    return grid, headers


def fields_of(
    transforms: Mapping[str, Transform],
    reference: PathLike | None,
    grid_for_affines: Grid | None = None,
) -> xr.DataArray:
    """Each subject's transform as a lazy field, on the reference's grid or else on their own."""
    chains = list(transforms.values())
    if grid_for_affines and chains[0].is_affine and chains[0].space in WORLDS:
        grid = grid_for_affines
        headers = [
            Header(own.files[0], (*grid.shape, 1)[:3], np.dtype(np.float32), grid.affine)
            for own in chains
        ]
    elif reference is None:
        grid, headers = _without_a_reference(chains)
    else:
        grid, headers = _on_a_reference(chains, reference)
    tasks = []
    for transform, header in zip(chains, headers, strict=True):
        to_space = world_to(transform.space, Grid(header.shape, header.affine), header.places)
        # A field without a place, among some that have one, is matched with them by index.
        lattice = (grid if header.placed else _grid_of(header)).moved(to_space)
        tasks.append(task(field_on, transform=transform, lattice=lattice))
    data = lazy_stack(tasks, (*grid.shape, grid.ndim), np.float32)
    files = np.array([str(own.files[0]) for own in chains], dtype=object)
    fields = make_fields(data, grid, list(transforms)).assign_coords(file=("subject", files))
    readings = [own.reading and own.reading | {"space": own.space} for own in chains]
    fields = with_file_grids(fields, headers, readings)
    space = chains[0].space
    return fields.assign_attrs({"placed_by" if space in WORLDS else "relative_to": space})


def read_transforms(
    source: Source,
    convention: str,
    affines: Source | None,
    invert: bool = False,
    *,
    wants_inverses: bool = False,
    passes_over_damage: bool = False,
) -> dict[str, Transform]:
    """Each subject's transform, from headers alone."""
    check_choice("convention", convention, CONVENTIONS)
    transforms = {}
    errors = []
    readers = transform_readers(source, convention, affines, wants_inverses=wants_inverses)
    for name, read in readers.items():
        try:
            transforms[name] = inverse_of(read()) if invert else read()
        except InputError as error:
            if not passes_over_damage:
                raise
            errors.append(error)
    if not transforms:
        raise errors[0]
    for refusal in errors:
        warn(str(refusal))
    first, *others = transforms.values()
    for other in others:
        if other.space != first.space and not {other.space, first.space} <= set(WORLDS):
            raise InputError(
                f"{first.files[0]} holds {first.description}, but {other.files[0]} "
                f"{other.description}. Give one tool's files at a time"
            )
    return transforms


def open_fields(
    source: Source | StackLike,
    convention: str = "ants",
    *,
    affines: Source | None = "auto",
    images: GroupLike | None = None,
    reference: PathLike | None = None,
    invert: bool = False,
) -> xr.DataArray:
    """Open one transform a subject, however many files it has, as a lazy stack of fields.

    Parameters
    ----------
    source
        A glob pattern, a folder, a list of paths or a table of files; or an array of pull
        displacements in voxels.
    convention
        The tool that wrote the files: "ants", "itk", "elastix", "greedy", "afni", "niftyreg",
        "spm", "mrtrix", "freesurfer", "synthmorph", "fsl" or "fsl-absolute"; or for arrays "voxel",
        "voxel-zyx", "grid-sample" or "grid-sample-corners". `regeval register` writes "ants".
    affines
        Affine files that the fields leave out: ANTs' or Greedy's, FSL's premat, or AFNI's. "auto"
        takes those that ANTs or @SSwarper left beside the warps. Pass None if the images are
        affinely aligned already.
    images
        The subjects' own images. FSL's, AFNI's and voxel fields are relative to them. `warp` and
        `compare` see to that themselves; other functions need it here if they lie on other grids.
    reference
        The reference image, on whose grid the fields will lie. Affines alone, FNIRT's coefficients
        and inverted transforms need it.
    invert
        Whether the files run the other way, because each subject was the fixed image.

    Returns
    -------
    xarray.DataArray
        Pull displacements in reference voxels, with dims (subject, x, y[, z], axis).
    """
    if not is_source(source):
        check_choice("convention", convention, CONVENTIONS)
        if invert or convention.startswith("grid") or convention == "voxel-zyx":
            raise InputError("an array is taken as pull displacements in voxels; save it as .npy")
        return as_handed_out(as_fields(source))
    fields = fields_of(read_transforms(source, convention, affines, invert), reference)
    return fields if images is None else pair_with_fields(images, fields, "images")[0]
