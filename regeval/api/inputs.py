"""Whatever a user gives as images, labels, fields or landmarks, as the stacks that regeval uses.

Every public function calls one of these first. Arrays and stacks pass through as they are, and
`regeval.io` is imported only when a path or another library's object comes in.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.errors import InputError, check_positive, warn
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import (
    Content,
    Role,
    Spacing,
    are_alike_arrays,
    array_of,
    field_array,
    has_headers,
    is_array,
    is_array_like,
    is_collection,
    is_image_object,
    is_path,
    is_source,
    is_tensor,
    items_of,
    materialised,
    refusal,
)
from regeval.stack.labels import as_labels
from regeval.stack.skipped import hand_on
from regeval.stack.stacks import (
    Named,
    StackLike,
    as_handed_out,
    as_mask,
    as_stack,
    grid_of,
    joined,
    notes_of,
    numbered_names,
    on_grid_of,
    single_subjects,
    sources_of,
    subjects_of,
    with_subject_axis,
)


def _array(given: Any, what: str) -> Any:
    if not is_array_like(given):
        raise refusal(given, what)
    return array_of(given, what)


def _batch(given: Any, what: str, ndim: int | None = None) -> Any:
    """An array without the channel axis that networks have after the batch axis."""
    array = _array(given, what)
    if isinstance(array, xr.DataArray) or array.ndim < 4:
        return array
    # Of four axes, only a tensor's second is taken for channels unless the images must be 2D.
    may_have_channels = array.ndim == 5 or is_tensor(given) or ndim == 2
    if may_have_channels and array.shape[1] == 1:
        return array[:, 0]
    if is_tensor(given) and array.ndim == (ndim or 3) + 2 and array.shape[-1] != 1:
        raise InputError(
            f"the {what} have {array.shape[1]} channels (shape {array.shape}), and must have one. "
            "Choose a channel; of one-hot labels, take argmax(1)"
        )
    return array


def _with_voxel_size(stack: xr.DataArray, spacing: Spacing, what: str) -> xr.DataArray:
    grid = grid_of(stack)
    if grid.placed or "places" in notes_of(stack)[0]:
        raise InputError(
            f"spacing is for arrays, but the {what} ({sources_of(stack)[0]}) come from a file or "
            "have their own voxel size"
        )
    sizes: Any = [spacing] * grid.ndim if np.ndim(spacing) == 0 else spacing
    if len(sizes) != grid.ndim:
        raise InputError(f"spacing has {len(sizes)} values, but the {what} are {grid.ndim}D")
    sizes = [check_positive("spacing", size) for size in sizes]
    affine = np.diag([*sizes, 1.0, 1.0][:4])
    sized = stack.drop_vars(("file_grid", "file_notes"), errors="ignore")
    return sized.assign_attrs(affine=affine.ravel(), placed=1, oriented=0)


def with_spacing(given: Any, spacing: Spacing | None, what: str = "images") -> Any:
    """Arrays of images, labels or fields that `to_stack` or its like gave, with a voxel size."""
    if spacing is None or given is None:
        return given
    if isinstance(given, Mapping):
        return {name: with_spacing(one, spacing, what) for name, one in given.items()}
    if what == "fields":
        from regeval.warps.fields import as_fields

        return _with_voxel_size(as_fields(given), spacing, what)
    is_fuzzy = "label" in getattr(given, "dims", ())
    return _with_voxel_size(as_labels(given) if is_fuzzy else as_stack(given, what), spacing, what)


def to_image(given: Any, what: str, content: Content = "image", *, colour: bool = False) -> Any:
    """One image, such as a mask or a template: an array without a subject axis, or a stack."""
    if given is None:
        return None
    given = materialised(given)
    if is_source(given) or is_image_object(given):
        from regeval.io.images import open_image

        return open_image(given, what, content, colour=colour)
    if is_collection(given) and len(given) == 1:
        return to_image(items_of(given)[0], what, content, colour=colour)
    array = _array(list(map(array_of, given)) if _are_arrays(given) else given, what)
    while is_tensor(given) and array.ndim > 2 and len(array) == 1:
        array = array[0]
    return array


def to_mask(given: Any, stack: xr.DataArray) -> np.ndarray | None:
    """Booleans on the grid of the `stack`, or None if no mask is given."""
    return as_mask(to_image(given, "mask"), stack)


def to_subject(given: Any, what: str, spacing: Spacing | None = None) -> Subject:
    """One image, as a template or a pair has it."""
    if given is None:
        raise refusal(given, what)
    values = f"{what}'s values"
    image = with_spacing(with_subject_axis(to_image(given, what)), spacing, values)
    first, *others = Group.of(image, values)
    if others:
        raise InputError(f"a {what} is one image, but {len(others) + 1} were given")
    return first._replace(source=f"the {what}") if first.source.startswith("subject ") else first


def _are_arrays(given: object) -> bool:
    return isinstance(given, list | tuple) and all(map(is_array, given))


def _each_image(given: Any, what: str, content: Content, colour: bool) -> dict[str, xr.DataArray]:
    """A stack of one for each entry of a list or a mapping."""
    entries = given.items() if isinstance(given, Mapping) else enumerate(given)
    names = list(map(str, given)) if isinstance(given, Mapping) else numbered_names(len(given))
    stacks = {}
    for name, (key, entry) in zip(names, entries, strict=True):
        image = to_image(entry, f"{what}[{key!r}]", content, colour=colour)
        if image is None:
            raise refusal(entry, what)
        image = with_subject_axis(image)
        stack = as_labels(image) if "label" in getattr(image, "dims", ()) else as_stack(image, what)
        if len(stack) != 1:
            raise InputError(
                f"the {what} must be one image for each subject, but {key!r} holds {len(stack)}"
            )
        stacks[name] = as_handed_out(stack)
        if subjects_of(stack) != [name]:
            stacks[name] = stacks[name].assign_coords(subject=np.array([name], object))
    return stacks


def to_stack(
    given: Any,
    what: str = "images",
    content: Content = "image",
    *,
    colour: bool = False,
    skip_damaged: bool = False,
    frames: bool = False,
) -> StackLike:
    """Images or labels that share a grid."""
    given = materialised(given)
    if has_headers(given):
        from regeval.io.images import open_given

        how = {"colour": colour, "skip_damaged": skip_damaged, "frames": frames}
        return open_given(given, what, content, role="registered", **how)[0]
    if not is_collection(given):
        return _batch(given, what)
    if are_alike_arrays(given):
        is_masked = any(map(np.ma.isMaskedArray, given))
        return _batch(np.ma.stack(given) if is_masked else np.asarray(given), what)
    stacks = list(_each_image(given, what, content, colour).values())
    if len({stack.shape for stack in stacks}) > 1 and not any(s.attrs["placed"] for s in stacks):
        raise InputError(f"the {what} do not all have one shape")
    return joined([on_grid_of(stack, stacks[0]) for stack in stacks])


def to_subjects(
    given: Any,
    what: str = "images",
    content: Content = "image",
    *,
    colour: bool = False,
    role: Role = "originals",
    frames: bool = False,
) -> StackLike | dict[str, xr.DataArray]:
    """Images or labels that need not share a grid: a stack, or else a stack of one for each.

    The `role` chooses among the files of a folder that holds both originals and registered ones.
    """
    given = materialised(given)
    if has_headers(given):
        from regeval.io.images import open_given

        opened = open_given(
            given, what, content, colour=colour, role=role, separately=True, frames=frames
        )
        return {name: one for stack in opened for name, one in single_subjects(stack).items()}
    if is_collection(given) and not are_alike_arrays(given):
        return _each_image(given, what, content, colour)
    return to_stack(given, what)


def to_group(
    given: Any,
    what: str = "images",
    content: Content = "image",
    role: Role = "originals",
    spacing: Spacing | None = None,
    *,
    colour: bool = False,
    frames: bool = False,
) -> Group:
    given = given if isinstance(given, Group) else materialised(given)
    if isinstance(given, Group):
        group = given
    elif spacing is None and has_headers(given):
        from regeval.io.images import open_group

        group = open_group(given, what, content, colour=colour, role=role, frames=frames)
    else:
        subjects = to_subjects(given, what, content, colour=colour, role=role, frames=frames)
        group = Group.of(with_spacing(subjects, spacing, what), what)
    hand_on(source for source in group.sources if not source.startswith("subject "))
    return group


def to_group_or_image(
    given: Any,
    what: str,
    content: Content,
    ndim: int | None,
    role: Role = "originals",
    spacing: Spacing | None = None,
) -> Group:
    """As `to_group`, but it may be one image. `ndim` tells a volume from a stack of slices."""
    given = materialised(given)
    if are_alike_arrays(given):
        return Group.of(with_spacing(_each_image(given, what, content, False), spacing, what), what)
    if isinstance(given, xr.DataArray):
        given = with_subject_axis(given.rename(pair="subject") if "pair" in given.dims else given)
    elif is_array_like(given):
        array = _batch(given, what, ndim)
        has_lost_channels = array.ndim < np.ndim(given)
        is_single = array.ndim in (2, ndim) and not has_lost_channels
        given = array[None] if is_single else array
    return to_group(given, what, content, role, spacing)


def spatial_ndim(fixed: Any, warped: Any, spacing: Spacing | None = None) -> int | None:
    """Of bare arrays, where no field tells. Three axes in both may be a volume or a stack of
    slices: in a volume, slices differ more the further apart they are."""
    if np.size(np.asarray(spacing)) in (2, 3):
        return np.size(np.asarray(spacing))
    arrays = [one for one in (fixed, warped) if is_array(one) and not isinstance(one, xr.DataArray)]
    counts = sorted(np.ndim(one) for one in arrays)
    if 3 not in counts:
        return 2 if counts[:1] == [2] else None
    if len(arrays) == 1:
        other = to_group_or_image(warped if arrays[0] is fixed else fixed, "images", "image", None)
        return other[0].grid.ndim
    if counts != [3, 3]:
        return counts[0]
    voxels = np.asarray(array_of(fixed), np.float32)
    lags = (1, len(voxels) // 4) if len(voxels) >= 8 else ()
    steps = [np.nanmean((voxels[lag:] - voxels[:-lag]) ** 2) for lag in lags]
    is_volume = bool(steps) and steps[1] > 1.25 * steps[0]
    if is_volume != (3 * len(voxels) > min(voxels.shape[1:])):
        warn(
            f"the array of shape {voxels.shape} is taken for "
            f"{'one volume' if is_volume else 'a stack of slices'}. A list of images is unambiguous"
        )
    return 3 if is_volume else 2


def to_points(given: Any) -> Any:
    """One image's landmarks, as a table or an array."""
    if is_path(given):
        from regeval.io.landmarks import read_landmarks

        return read_landmarks(given)
    if isinstance(given, pd.DataFrame):
        return given
    if _are_arrays(given):
        return list(map(array_of, given))
    if not is_array_like(given):
        raise refusal(given, "landmarks", "a path, a table, or an array with a row for each point")
    return array_of(given) if is_array(given) else given


def to_landmarks(given: Any) -> tuple[Named, list[Any]]:
    """The landmarks of one image or of several, and whose they are."""
    given = materialised(given)
    if is_source(given):
        from regeval.io.landmarks import landmarks_by_subject

        given = landmarks_by_subject(given, "ras")
    if isinstance(given, Mapping):
        names = [str(name) for name in given]
        tables = list(map(to_points, given.values()))
        attrs = [getattr(table, "attrs", {}) for table in tables]
        sources = [found.get("source", name) for found, name in zip(attrs, names, strict=True)]
        hand_on(found["source"] for found in attrs if "source" in found)
        return Named(names, sources), tables
    if isinstance(given, list | tuple):
        is_one_table = np.ndim(given[0]) == 1
    else:
        given = to_points(given)
        is_one_table = np.ndim(given) == 2
    tables = list(map(to_points, [given] if is_one_table else given))
    return Named.numbered(len(tables)), tables


def to_fields(given: Any, images: Group | None = None, what: str = "fields") -> StackLike:
    """For the functions that have no `convention`, whose arrays are displacements in voxels."""
    given = materialised(given)
    if is_array_like(given) or are_alike_arrays(given):
        return field_array(given, may_be_single=False)
    from regeval.io.field_sets import FieldSet

    return FieldSet.of(given, what=what).on_grid(None, images)
