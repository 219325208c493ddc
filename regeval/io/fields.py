"""Other tools' transforms as one kind of stack: displacement fields on one grid."""

import re
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.engine.tasks import task
from regeval.errors import InputError, check_choice, listed, warn
from regeval.io.formats.reading import remembering_headers
from regeval.io.header import Header
from regeval.io.images import commonest_grid, reference_header, subject_of_file, with_file_grids
from regeval.io.paths import Source
from regeval.io.transforms.dense import CONVENTIONS, FNIRTFILEUTILS
from regeval.io.transforms.finding import transform_readers
from regeval.io.transforms.steps import (
    Affine,
    Dense,
    Transform,
    displacements_on,
    inverse_of,
    leading_affine,
)
from regeval.stack.grid import Grid, box_of, corners_in, crop_onto, shared_part
from regeval.stack.group import Subject
from regeval.stack.inputs import PathLike
from regeval.stack.origins import Origin, note_origins
from regeval.stack.skipped import leave_out, mark_used
from regeval.warps.algebra import lazy_fields, overall_affine
from regeval.warps.spaces import INDEX_SPACES, RAS_TO_LPS, WORLDS, world_to

MOST_GROWTH = 8  # of the one grid that holds all subjects' inverse warps, over one of theirs


def _sample_directly(transform: Transform, lattice: Grid) -> np.ndarray | None:
    """If the transform is affines round one field, and that field has the lattice's voxels."""
    before, rest = leading_affine(transform.steps)
    after, remaining = leading_affine(rest[1:])
    if not rest or remaining or not isinstance(step := rest[0], Dense):
        return None
    long_axes = [axis for axis, size in enumerate(step.lattice.shape) if size > 1]
    field_grid = step.grid
    reorient = field_grid.reorientation_onto(lattice.moved(before))
    if reorient is None:
        return None
    # A displacement is where a voxel points, less the voxel's own index on the lattice.
    index = np.zeros((lattice.ndim, 4))
    index[:, [*long_axes, 3]] = reorient.index_map(field_grid.shape)
    to_voxels = np.linalg.solve(lattice.affine, after)[: lattice.ndim]
    return reorient(step.combined(to_voxels, index).reshape(*field_grid.shape, -1))


def _check_kind(field: np.ndarray, transform: Transform) -> None:
    """Positions read as displacements double every length, and the reverse leaves none."""
    meaning = transform.reading["meaning"]
    path = transform.files[0]
    stretches = np.linalg.svd(overall_affine(field)[:-1, :-1], compute_uv=False)
    if meaning.positions and stretches.max() < 0.3:
        raise InputError(
            f"{path}: read as positions, but its values look like displacements. "
            "Name the convention that it was written in (fsl, not fsl-absolute?)"
        )
    # Along an axis whose sign is mistaken too, the two cancel.
    is_doubled = (np.abs(stretches - 2) < 0.25) | (stretches < 0.25)
    if not meaning.positions and is_doubled.all():
        names = "fsl-absolute" if meaning.space == "fsl" else "mrtrix, spm or grid-sample"
        warn(f"{path}: doubles every length, so it may hold positions. Is its convention {names}?")


def field_on(*, transform: Transform, lattice: Grid) -> np.ndarray:
    """Displacements in the voxels of a `lattice`, whose affine leads to the transform's space."""
    field = _sample_directly(transform, lattice)
    if field is None:
        field = displacements_on(transform.steps, lattice)
        if isinstance(first := transform.steps[0], Dense) and transform.reference is not None:
            field[~first.lattice.holds(lattice)] = np.nan
    if "meaning" in transform.reading:
        _check_kind(field, transform)
    return field


def _in_tool_space(header: Header, space: str) -> Header:
    if space not in WORLDS or space not in header.places:
        return header
    return replace(header, affine=header.places[space] @ header.affine, placed=True, places={})


def _inverse_warp_header(transform: Transform) -> Header:
    """ANTs' inverse warp comes after an affine, so its voxels lie where that affine is undone."""
    before, rest = leading_affine(transform.steps)
    step = rest[0] if rest else None
    if not isinstance(step, Dense) or transform.space not in WORLDS:
        what = "an affine alone has" if step is None else f"{transform.description}: there is"
        message = f"{transform.files[0]}: {what} no grid; give the reference image too"
        if isinstance(transform.steps[0], Dense):  # only FNIRT's splines come here with a lattice
            message += f", or write out a dense field with {FNIRTFILEUTILS}"
        raise InputError(message)
    affine = np.linalg.solve(before, step.lattice.affine)
    return Header(step.path, step.lattice.shape, np.dtype(np.float32), affine)


def _bounding_grid(grids: list[Grid], path: object) -> Grid:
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
        f"{header.path} is on the wrong grid ({header.grid.describe()}) for {owner.path} "
        f"({owner.grid.describe()}). Fields must lie on the reference's grid: is this an "
        "inverse, or a coarse control grid?"
    )


def _native_grid(transforms: list[Transform]) -> tuple[Grid, list[Header]]:
    """The grid that the transforms agree on, and the file that each is measured from."""
    headers = [
        _in_tool_space(transform.reference or _inverse_warp_header(transform), transform.space)
        for transform in transforms
    ]
    grids = [header.grid for header in headers]
    if transforms[0].reference is None:
        return _bounding_grid(grids, headers[0].path), headers
    usual = commonest_grid(grids)
    grid = grids[usual]
    if transforms[0].space == "afni":  # which pads each warp as far as that one needs
        grid = shared_part(grid, grids) or grid
    for header, field_grid in zip(headers, grids, strict=True):
        is_padded = transforms[0].space == "afni" and crop_onto(field_grid, grid)
        if not is_padded and field_grid.reorientation_onto(grid) is None:
            raise _wrong_grid(header, headers[usual])
    return grid, headers


def _with_array_axes(reference: Header) -> Header:
    thin_last = Grid(reference.shape, reference.affine).thin_last()
    return replace(reference, shape=thin_last.shape, affine=thin_last.affine)


def _in_space(header: Header, space: str) -> Grid:
    to_space = world_to(space, Grid(header.shape, header.affine), header.places)
    return header.grid.moved(to_space)


def _axes_header(transform: Transform, reference: Header) -> tuple[Header, bool]:
    """The file whose axes a transform is measured along: its own, if it has orientation
    metadata. And whether its vectors must be interpolated."""
    grid = reference.grid
    if transform.reference is None:
        return reference, False
    header = _in_tool_space(transform.reference, transform.space)
    field_grid = header.grid
    if field_grid.reorientation_onto(grid) is not None:
        return header if header.placed else _with_array_axes(reference), False
    if transform.space in INDEX_SPACES or shared_part(grid, [field_grid]) is None:
        raise _wrong_grid(header, reference)
    if crop_onto(field_grid, grid):
        return header, False
    if transform.space != "afni":
        return header, True
    # AFNI sees both files without their obliquity, and may have written the warp so.
    return reference, not crop_onto(_in_space(header, "afni"), _in_space(reference, "afni"))


def _reference_grid(transforms: list[Transform], reference: Header) -> tuple[Grid, list[Header]]:
    """The reference's grid, and the file that each transform is measured from."""
    reference = _in_tool_space(reference, transforms[0].space)
    is_by_index = not reference.placed and all(transform.reference for transform in transforms)
    if is_by_index:
        grid, headers = _native_grid(transforms)
        if grid.shape != reference.grid.shape:
            raise _wrong_grid(headers[0], reference)
        return grid, headers
    found = [_axes_header(transform, reference) for transform in transforms]
    pairs = zip(transforms, found, strict=True)
    if off_the_grid := [one.reference for one, (_, is_off) in pairs if is_off and one.reference]:
        first, *others = off_the_grid
        message = (
            f"{first.path} ({first.grid.describe()}) is not on the grid of {reference.path} "
            f"({reference.grid.describe()}), so its vectors are interpolated"
        )
        warn(f"{message}, as are those of {len(others)} more" if others else message)
    return reference.grid, [header for header, _ in found]


def _notes(transform: Transform) -> dict[str, object]:
    """How it was read, for `regeval inspect` and for the check of its convention."""
    return {
        "files": list(map(str, transform.files)),
        "description": transform.description,
        "format": transform.format,
        "is_turned_round": transform.is_turned_round,
        "reading": transform.reading and transform.reading | {"space": transform.space},
    }


def as_its_frames_say(transform: Transform, fixed: str, moving: str = "") -> Transform:
    """A DICOM registration, from the images' frames of reference, of which either may be blank."""
    if not transform.frames or transform.is_turned_round or fixed == moving:
        return transform
    start, end = transform.frames
    is_backwards = fixed in ("", end) and moving in ("", start)
    return inverse_of(transform) if is_backwards else transform


def is_of_arrays(transform: Transform, image: Header) -> bool:
    """Whether the `image` is a bare array, and the transform needs to know how its axes lay."""
    shape = image.grid.shape
    if image.places or (image.placed and image.oriented):
        return False
    if not transform.reference:
        return bool(transform.array_axes)
    own = transform.reference.grid.shape
    if transform.array_axes == "last":
        return own == shape[::-1]
    return transform.space == "itk" and own != shape and own == shape[::-1]


def _between_arrays(transform: Transform, array: Grid) -> Transform:
    """In their voxels. ITK puts an array at the origin, with its axes along LPS."""
    axes = list(range(array.ndim))[:: 1 if transform.array_axes == "first" else -1]
    reorder = np.eye(4)[[*axes, *range(array.ndim, 4)]]
    placement = RAS_TO_LPS @ reorder @ np.diag([*array.as_volume().spacing, 1])
    if transform.reference:
        placement = transform.reference.grid.affine @ reorder
    steps = Affine(placement), *transform.steps, Affine(np.linalg.inv(placement))
    which = "last" if axes[0] else "first"
    description = f"{transform.description}, with x along the arrays' {which} axis"
    changes: dict[str, Any] = {"space": "voxel", "reference": None, "reading": {}}
    return replace(transform, steps=steps, description=description, **changes)


def _for_its_reference(transform: Transform, reference: Header) -> Transform:
    if is_of_arrays(transform, reference):
        return _between_arrays(transform, reference.grid)
    return as_its_frames_say(transform, reference.frame)


class _LazyField(NamedTuple):
    """`header` is that of the file that the transform is measured from."""

    transform: Transform
    header: Header
    data: Delayed
    origin: Origin | None


def _lazy_fields(
    chains: list[Transform], reference: PathLike | Header | None
) -> tuple[Grid, list[_LazyField], dict[str, Any]]:
    """Their grid, each field, and the attributes of their stack."""
    if reference is None:
        grid, headers = _native_grid(chains)
    else:
        header = reference if isinstance(reference, Header) else reference_header(reference)
        chains = [_for_its_reference(transform, header) for transform in chains]
        grid, headers = _reference_grid(chains, header)
    fields = []
    for transform, header in zip(chains, headers, strict=True):
        to_space = world_to(transform.space, Grid(header.shape, header.affine), header.places)
        # A field without orientation metadata is matched with the others by index.
        lattice = (grid if header.placed else header.grid).moved(to_space)
        data = task(field_on, transform=transform, lattice=lattice)
        how = transform.source, transform.steps, transform.reading, lattice
        origin = transform.origin and transform.origin.then(*how)
        fields.append(_LazyField(transform, header, data, origin))
    space = chains[0].space
    attrs: dict[str, Any] = {"from_own_search": 1} if any(one.is_own for one in chains) else {}
    return grid, fields, attrs | {"placed_by" if space in WORLDS else "relative_to": space}


def fields_of(
    transforms: Mapping[str, Transform], reference: PathLike | Header | None
) -> xr.DataArray:
    """Each subject's transform as a lazy field, on the reference's grid or else on their own."""
    grid, found, attrs = _lazy_fields(list(transforms.values()), reference)
    chains, headers, tasks, origins = zip(*found, strict=True)
    fields = lazy_fields(list(tasks), grid, list(transforms))
    note_origins(fields.data, origins)
    files = np.array([transform.source for transform in chains], dtype=object)
    fields = fields.assign_coords(file=("subject", files))
    return with_file_grids(fields, headers, list(map(_notes, chains))).assign_attrs(attrs)


def one_field(
    name: str, source: str, transform: Transform, reference: Header | None
) -> tuple[Subject, dict[str, Any]]:
    """As the one subject of `fields_of`, with that stack's attributes."""
    grid, ((transform, header, data, origin),), attrs = _lazy_fields([transform], reference)
    note_origins(data, [origin])
    return subject_of_file(name, source, grid, data, "f4", header, _notes(transform)), attrs


@remembering_headers()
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
    errors = {}
    readers = transform_readers(source, convention, affines, wants_inverses=wants_inverses)
    for name, read in readers.items():
        try:
            opened_at = time.time()
            transform = inverse_of(read()) if invert else read()
            transforms[name] = replace(transform, origin=Origin.of(transform.files, opened_at))
        except InputError as error:
            if not passes_over_damage:
                raise
            errors[name] = error
    if not transforms:
        raise next(iter(errors.values()))
    for name, refusal in errors.items():
        leave_out([f"the transform of {name} in {source}"], "cannot be read", str(refusal))
    mark_used(file for transform in transforms.values() for file in transform.files)
    check_one_space(list(transforms.values()))
    return transforms


def warn_of_inverses(fields: Iterable[Subject]) -> None:
    """They are right only if each subject was ANTs' fixed image."""
    as_given = [field.source for field in fields if not field.notes.get("is_turned_round")]
    if inverses := [one for one in as_given if re.search("Inverse(Warp|Composite)[^/]*$", one)]:
        warn(
            f"ANTs' inverse transforms are taken as the forward ones: {listed(inverses, 3)}. That "
            "is right only if the images to be moved were ANTs' fixed images"
        )


def check_one_space(transforms: list[Transform]) -> None:
    first, *others = transforms
    for other in others:
        if other.space != first.space and not {other.space, first.space} <= set(WORLDS):
            raise InputError(
                f"{first.files[0]} holds {first.description}, but {other.files[0]} "
                f"{other.description}. Give one tool's files at a time"
            )
