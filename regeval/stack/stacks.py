"""The stack: a DataArray of one image a subject, which knows its grid.

`attrs["affine"]` holds the 16 numbers of the voxel-to-RAS affine, and the `x`, `y` and `z`
coordinates hold each voxel's index under that affine. A crop, stride or flip changes the
coordinates, so the grid can still be worked out.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.utils import ensure_dict

from regeval.errors import InputError, listed
from regeval.stack.grid import Grid
from regeval.stack.origins import note_origins, origins_of

SPATIAL_DIMS = ("x", "y", "z")
# Each subject's path; its file's own grid; and as JSON, how it was read and where tools put it.
FILE_COORDS = ("file", "file_grid", "file_notes")

StackLike = xr.DataArray | np.ndarray
ImageLike = xr.DataArray | np.ndarray  # one image
Box = tuple[slice, ...]
MaskLike = ImageLike | Box | Mapping[str, ImageLike | Box]  # the last, by subject

# One subject's array, or a task that gives it.
Voxels = np.ndarray | Delayed


def numbered_names(count: int) -> list[str]:
    """Names that sort in their own order.

    >>> numbered_names(11)[-2:]
    ['09', '10']
    """
    width = len(str(max(count - 1, 0)))
    return [f"{index:0{width}d}" for index in range(count)]


def _stack_dims(spatial: Sequence[str], last_dim: str | None) -> list[str]:
    dims = ["subject", *spatial]
    return [*dims, last_dim] if last_dim else dims


def make_stack(
    data: Any,
    grid: Grid,
    subjects: Sequence[str] | None = None,
    *,
    last_dim: str | None = None,
    files: Sequence[str] | None = None,
) -> xr.DataArray:
    """Wrap an array of shape (N, *grid.shape), with one more axis if `last_dim` names it."""
    spatial = SPATIAL_DIMS[: grid.ndim]
    names = numbered_names(data.shape[0]) if subjects is None else subjects
    coords: dict[str, Any] = {"subject": np.array(list(names), dtype=object)}
    coords |= {dim: np.arange(size) for dim, size in zip(spatial, grid.shape, strict=True)}
    if files is not None:
        coords["file"] = ("subject", np.array(list(files), dtype=object))
    stack = xr.DataArray(
        data,
        dims=_stack_dims(spatial, last_dim),
        coords=coords,
        attrs={"affine": grid.affine.ravel().astype(float), "placed": int(grid.placed)},
    )
    stack.attrs |= {} if grid.oriented else {"oriented": 0}
    stack.name = None  # xarray would take the dask graph's key
    return stack


def blank_stack(
    grid: Grid, sources: Sequence[str], subjects: Sequence[str] | None = None
) -> xr.DataArray:
    """Zeros that take no memory, for code that needs only a stack's grid and names."""
    zeros = np.broadcast_to(np.uint8(0), (len(sources), *grid.shape))
    return make_stack(zeros, grid, subjects, files=sources)


def spatial_dims(array: xr.DataArray) -> list[str]:
    return [dim for dim in SPATIAL_DIMS if dim in array.dims]


def index_steps(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the stride along x, y and z, under `attrs["affine"]`."""
    starts = np.zeros(3)
    steps = np.ones(3)
    for axis, dim in enumerate(SPATIAL_DIMS):
        if dim not in array.coords:
            continue
        indices = np.atleast_1d(array[dim].to_numpy())
        if indices.size == 0:
            raise InputError(f"the selection along {dim} is empty")
        starts[axis] = indices[0]
        if indices.size > 1:
            steps[axis] = indices[1] - indices[0]
            if steps[axis] == 0 or not np.allclose(np.diff(indices), steps[axis]):
                raise InputError(f"the voxels along {dim} are not evenly spaced")
    return starts, steps


def grid_of(array: xr.DataArray) -> Grid:
    dims = spatial_dims(array)
    shape = tuple(array.sizes[dim] for dim in dims)
    if "affine" not in array.attrs:
        return Grid.unplaced(shape)
    starts, steps = index_steps(array)
    selection = np.diag([*steps, 1.0])
    selection[:3, 3] = starts
    affine = np.reshape(array.attrs["affine"], (4, 4)) @ selection
    kept = [SPATIAL_DIMS.index(dim) for dim in dims]
    dropped = [axis for axis in range(3) if axis not in kept]
    placed = bool(array.attrs.get("placed", 1))
    return Grid(
        shape, affine[:, [*kept, *dropped, 3]], placed, bool(array.attrs.get("oriented", 1))
    )


def middle_slice(image: xr.DataArray) -> xr.DataArray:
    """A 2D image as it is, and of a volume the axial slice half way up."""
    dims = spatial_dims(image)
    if len(dims) == 2:
        return image
    grid = grid_of(image)
    steepness = np.abs(grid.affine[2, :3] / grid.spacing)
    dim = dims[int(steepness.argmax())]
    return image.isel({dim: image.sizes[dim] // 2})


def subjects_of(stack: xr.DataArray) -> list[str]:
    return [str(name) for name in stack["subject"].to_numpy()]


class Unnamed(str):
    """The source of a subject that was given as a row of a plain array."""


def notes_of(stack: xr.DataArray) -> list[dict[str, Any]]:
    if "file_notes" not in stack.coords:
        return [{}] * stack.sizes["subject"]
    return [json.loads(text) for text in stack["file_notes"].to_numpy()]


def sources_of(stack: xr.DataArray) -> list[str]:
    """What a message calls each subject: its file, or failing that its name."""
    if "file" in stack.coords:
        return [str(file) for file in stack["file"].to_numpy()]
    kind = Unnamed if stack.attrs.get("unnamed") else str
    return [kind(f"subject {name}") for name in subjects_of(stack)]


def as_handed_out(stack: xr.DataArray) -> xr.DataArray:
    """Once users hold a stack they can select from it, and its numbers are its subjects' names."""
    attrs = {key: value for key, value in stack.attrs.items() if key != "unnamed"}
    return stack.drop_attrs(deep=False).assign_attrs(attrs)


def with_data(stack: xr.DataArray, data: Any) -> xr.DataArray:
    """A stack of the same subjects and grid that holds other values."""
    return stack.copy(data=data, deep=False).drop_encoding()


def described_as(stack: xr.DataArray, origin: xr.DataArray) -> xr.DataArray:
    """`stack`, with the files, label names and attributes of the stack that it was made from."""
    kept = {}
    for name, dim in (*((name, "subject") for name in FILE_COORDS), ("label", "label")):
        if name in origin.coords and dim in stack.dims:
            kept[name] = (dim, np.broadcast_to(origin[name].to_numpy(), stack.sizes[dim]))
    return stack.assign_coords(kept).assign_attrs(origin.attrs | stack.attrs)


def joined(stacks: Sequence[xr.DataArray]) -> xr.DataArray:
    """Stacks of one grid as one. Their files are kept only if all have them."""
    partial = [name for name in FILE_COORDS if not all(name in stack.coords for stack in stacks)]
    return xr.concat([stack.drop_vars(partial, errors="ignore") for stack in stacks], "subject")


def one_array(values: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"the {what} do not all have one shape") from error


def _from_array(given: Any, what: str, last_dim: str | None) -> xr.DataArray:
    array = given if hasattr(given, "shape") else one_array(given, what)
    if array.dtype.kind in "US":
        raise InputError(f"the {what} must be an array; open files with open_stack or open_labels")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    while last_dim is None and array.ndim > 3 and array.shape[-1] == 1:
        array = array[..., 0]
    shape = array.shape[1:-1] if last_dim else array.shape[1:]
    if len(shape) not in (2, 3):
        last = f", {last_dim}" if last_dim else ""
        raise InputError(
            f"the {what} have shape {array.shape}; "
            f"expected (subject, x, y{last}) or (subject, x, y, z{last})"
        )
    return make_stack(array, Grid.unplaced(shape), last_dim=last_dim).assign_attrs(unnamed=1)


def _computable(dtype: np.dtype) -> np.dtype:
    """The nearest type that numba takes: in native byte order, and not float16."""
    native = dtype if dtype.isnative else dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


def _is_tidy(stack: xr.DataArray, dims: list[str]) -> bool:
    """Whether it is as `make_stack` gives it, with or without its files."""
    coords = stack.coords.variables
    spatial = spatial_dims(stack)
    by_subject = coords.keys() - set(dims[1:])
    return (
        stack.dims == tuple(dims)
        and {"subject", *spatial} <= coords.keys()
        and by_subject <= {"subject", *FILE_COORDS}
        and all(coords[name].dims == ("subject",) for name in by_subject)
        and coords["subject"].dtype == object
        and all(type(name) is str for name in coords["subject"].values)
        and all(np.array_equal(coords[dim], np.arange(stack.sizes[dim])) for dim in spatial)
        and spatial == list(SPATIAL_DIMS[: len(spatial)])
        and {"affine", "placed"} <= stack.attrs.keys()
        and getattr(stack.attrs["affine"], "shape", None) == (16,)
        and stack.dtype == _computable(stack.dtype)
        and stack.name is None
        and not stack.encoding
    )


def as_stack(stack: Any, what: str = "images", last_dim: str | None = None) -> xr.DataArray:
    """Bring an array or DataArray to the layout that the rest of the package relies on."""
    if not isinstance(stack, xr.DataArray):
        stack = _from_array(stack, what, last_dim)
    if stack.dtype.kind not in "biuf":
        raise InputError(f"the {what} hold {stack.dtype} values; real numbers are needed")
    if "subject" not in stack.dims and "subject" in stack.coords:
        stack = stack.expand_dims("subject")
    spatial = spatial_dims(stack)
    dims = _stack_dims(spatial, last_dim)
    if len(spatial) < 2 or set(dims) != set(stack.dims):
        last = f", {last_dim}" if last_dim else ""
        expected = f"subject, x, y[, z]{last}"
        raise InputError(f"the {what} have dims ({listed(stack.dims)}); expected ({expected})")
    if stack.size == 0:
        raise InputError(f"the {what} are empty: their shape is {stack.shape}")
    if _is_tidy(stack, dims):  # making a stack takes milliseconds, and each case has several
        return stack.copy(deep=False)
    stack = stack.transpose(*dims)
    data = stack.data.astype(_computable(stack.dtype), copy=False)
    grid = grid_of(stack)
    subjects = subjects_of(stack) if "subject" in stack.coords else None
    tidy = make_stack(data, grid, subjects, last_dim=last_dim)
    return described_as(tidy, stack)


def different_grids(name: str, grid: Grid, other_name: str, other: Grid) -> InputError:
    described = grid.describe()
    other_described = other.describe()
    detail = "; their axes are rotated apart" if described == other_described else ""
    return InputError(
        f"{name} is on a different grid ({described}) from {other_name} ({other_described})"
        f"{detail}. Register or resample the images to one grid first"
    )


def on_grid_of(stack: xr.DataArray, target: xr.DataArray) -> xr.DataArray:
    """Flip and transpose a stack of images or labels to lie as `target` does."""
    grid = grid_of(stack)
    target_grid = grid_of(target)
    # An image without orientation metadata may lie where the tool that made the target put it.
    places = notes_of(stack)[0].get("places", {})
    elsewhere = [grid.moved(places[tool]) for tool in ("itk", "niftyreg") if tool in places]
    candidates = [grid, *elsewhere] if grid.placed else [*elsewhere, grid]
    if not target_grid.placed:
        candidates = [grid]
    turns = (one.reorientation_onto(target_grid) for one in candidates)
    reorient = next((turn for turn in turns if turn is not None), None)
    if reorient is None:
        raise different_grids(sources_of(stack)[0], grid, sources_of(target)[0], target_grid)
    data = reorient(stack.data, first_axis=1)
    last_dim = "label" if "label" in stack.dims else None
    reoriented = make_stack(data, target_grid, subjects_of(stack), last_dim=last_dim)
    return described_as(reoriented, stack)


def with_subject_axis(image: Any) -> Any:
    """One image in a form that `as_stack` takes. A DataArray with subjects is left as it is."""
    if not isinstance(image, xr.DataArray):
        return (image if np.ma.isMaskedArray(image) else np.asarray(image))[None]
    has_subject = "subject" in image.coords or "subject" in image.dims
    return image if has_subject else image.expand_dims("subject")


def is_box(mask: object) -> bool:
    return isinstance(mask, tuple) and any(isinstance(span, slice) for span in mask)


def inside_box(box: Box, grid: Grid) -> np.ndarray:
    spans = [span for span in box if isinstance(span, slice)]
    if len(spans) != len(box) or len(box) != grid.ndim:
        raise InputError(f"a box needs a start and a stop on each axis of {grid.describe()}")
    inside = np.zeros(grid.shape, bool)
    try:
        inside[box] = True
    except (TypeError, ValueError):
        raise InputError("a box's starts and stops must be whole numbers of voxels") from None
    if not inside.any():
        raise InputError(f"the box holds no voxel of {grid.describe()}")
    return inside


def as_mask(mask: Any, stack: xr.DataArray) -> np.ndarray | None:
    """A boolean array on the stack's grid, true where `mask` is neither zero nor NaN."""
    if mask is None:
        return None
    mask = as_stack(with_subject_axis(mask), "mask values")
    if mask.sizes["subject"] != 1:
        raise InputError(f"a mask is one image, but {mask.sizes['subject']} were given")
    if "file" not in mask.coords:
        mask = mask.assign_coords(file=("subject", ["the mask"]))
    values = on_grid_of(mask, stack).to_numpy()[0]
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError(f"{sources_of(mask)[0]} is empty: no voxel of the mask is above zero")
    return inside


class Named(NamedTuple):
    """A set of files or arrays. The `sources` are what messages call them."""

    names: Sequence[str]
    sources: Sequence[str]

    @classmethod
    def of(cls, stack: xr.DataArray) -> "Named":
        return cls(subjects_of(stack), sources_of(stack))

    @classmethod
    def numbered(cls, count: int) -> "Named":
        names = numbered_names(count)
        return cls(names, [f"subject {name}" for name in names])


def each_subject(data: Any) -> list[Voxels]:
    """One array, or one task, for each index of the first axis."""
    if not isinstance(data, da.Array):
        return list(data)
    whole_images = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
    keys = list(flatten(whole_images.__dask_keys__()))
    # Not fused, as `to_delayed` would: two uses of one file must stay one task, and so one read.
    needed, _ = cull(ensure_dict(whole_images.dask), keys)
    layer = f"subjects-{whole_images.name}"
    graph = HighLevelGraph.from_collections(layer, needed, dependencies=())
    blocks: list[Any] = [Delayed(key, graph, layer=layer) for key in keys]
    sizes = whole_images.chunks[0]
    subjects = [block[i] for block, size in zip(blocks, sizes, strict=True) for i in range(size)]
    for voxels, origin in zip(subjects, origins_of(data), strict=False):
        note_origins(voxels, [origin])
    return subjects


def one_subject(stack: xr.DataArray, index: int) -> xr.DataArray:
    """As a stack of one."""
    single = stack[index : index + 1]
    note_origins(single.data, origins_of(stack.data)[index : index + 1])
    return single


def single_subjects(stack: xr.DataArray) -> dict[str, xr.DataArray]:
    """A stack of one for each subject's name."""
    return {name: one_subject(stack, index) for index, name in enumerate(subjects_of(stack))}
