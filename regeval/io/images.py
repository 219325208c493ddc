"""Files of images and labels, as lazy stacks."""

import json
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from regeval.core.grid import Grid, Reorientation
from regeval.core.labels import integer_labels, memberships
from regeval.core.names import subject_names
from regeval.core.stacks import different_grids, make_stack, numbered_names
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, listed, warn
from regeval.io.formats.header import Header, ReadOptions
from regeval.io.formats.reading import ImageFile, absolute, read_header, read_voxels
from regeval.io.paths import EXTENSIONS, Source, find_files, stem_of, table_of
from regeval.io.tool_folders import Role, without_running_numbers

Content = Literal["image", "hard", "fuzzy"]

GROUP_CHUNK_VOXELS = 2**26  # a 4-D file is read in runs of volumes of about this size


@dataclass(frozen=True)
class _Layout:
    """A file's grid, and how many volumes lie on it."""

    file: ImageFile
    header: Header
    grid: Grid
    volumes: int
    options: ReadOptions


def grid_from(path: Path, shape: Sequence[int], affine: np.ndarray, placed: bool = True) -> Grid:
    """The grid of up to three axes. One of length 1 is dropped, wherever it stands."""
    padded = (*shape, 1, 1)[:3]
    kept = [axis for axis in range(3) if padded[axis] > 1]
    if len(kept) < 2:
        raise InputError(f"{path}: shape {tuple(shape)} is not that of a 2D or 3D image")
    if placed:
        dropped = [axis for axis in range(3) if axis not in kept]
        affine = affine[:, [*kept, *dropped, 3]]
    if len(kept) == 2 and not affine[:3, 2].any():
        affine = affine.copy()
        affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])  # 2D headers may leave it out
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"{path}: the header's voxel-to-world matrix is singular or not finite")
    return Grid(tuple(padded[axis] for axis in kept), affine, placed)


def _is_array(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def _grid_and_other_sizes(
    header: Header, content: Content, alone: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A file's shape in two parts. An .npy file has its subjects first and its labels last."""
    if not _is_array(header.path):
        return header.shape[:3], header.shape[3:]
    sizes = tuple(size for size in header.shape if size > 1)
    if content == "fuzzy":
        return sizes[:-1], sizes[-1:]
    # An .npz file of three axes is one volume, as networks' data sets keep them.
    if alone and len(sizes) > (2 if header.path.suffix.lower() == ".npy" else 3):
        return sizes[1:], sizes[:1]
    return sizes, ()


def read_options(content: Content, colour: bool) -> ReadOptions:
    return ReadOptions("image" if content == "image" else "labels", colour)


def _layout(file: ImageFile, content: Content, alone: bool, colour: bool) -> _Layout:
    options = read_options(content, colour)
    header = read_header(file, options)
    shape, beyond = _grid_and_other_sizes(header, content, alone)
    volumes = math.prod(beyond)
    if len(shape) > 3 or volumes != max(beyond, default=1):
        raise InputError(f"{header.path}: shape {header.shape} has too many axes for an image")
    if volumes > 1 and content != "fuzzy" and (not alone or beyond[0] == 1):
        raise InputError(
            f"{header.path}: holds {volumes} values a voxel (shape {header.shape}). "
            "Give one file a subject, or a single 4-D file for the whole group"
        )
    grid = grid_from(header.path, shape, header.affine, header.placed)
    return _Layout(file, header, grid, volumes, options)


def converted(voxels: np.ndarray, content: Content, source: str, dtype: Any) -> np.ndarray:
    if content == "hard":
        voxels = integer_labels(voxels, source)
    elif content == "fuzzy":
        voxels = memberships(voxels, source)
    return np.asarray(voxels, dtype=dtype)  # in the file's own memory order, which saves a copy


def _read_subject(
    *,
    file: ImageFile,
    path: Path,
    shape: tuple[int, ...],
    reorient: Reorientation,
    options: ReadOptions,
    content: Content,
    dtype: Any,
) -> np.ndarray:
    voxels = read_voxels(file, wanted=options)
    if voxels.size != math.prod(shape):
        raise InputError(f"{path}: the file has changed since it was opened")
    return converted(reorient(voxels.reshape(shape)), content, str(path), dtype)


def _read_run(
    *,
    file: ImageFile,
    path: Path,
    shape: tuple[int, ...],
    run: slice,
    options: ReadOptions,
    content: Content,
    dtype: Any,
) -> np.ndarray:
    voxels = read_voxels(file, wanted=options, volumes=run)
    if not _is_array(path):
        voxels = np.moveaxis(voxels, 3, 0)
    return converted(voxels.reshape(-1, *shape), content, str(path), dtype)


def _dtype_for(layouts: Sequence[_Layout], content: Content) -> np.dtype:
    if content == "hard":
        return np.dtype(np.int32)
    widest = np.result_type(np.float32, *{layout.header.dtype for layout in layouts})
    return np.dtype(np.float32 if widest == np.float32 else np.float64)


def _open_group_file(layout: _Layout, content: Content) -> xr.DataArray:
    path = layout.header.path
    grid = layout.grid
    dtype = _dtype_for([layout], content)
    settings = {"path": path, "shape": grid.shape, "content": content, "dtype": dtype}
    step = max(GROUP_CHUNK_VOXELS // grid.size, 1)
    chunks = []
    for start in range(0, layout.volumes, step):
        stop = min(start + step, layout.volumes)
        read = task(
            _read_run,
            file=absolute(layout.file),
            run=slice(start, stop),
            options=layout.options,
            **settings,
        )
        chunks.append(da.from_delayed(read, (stop - start, *grid.shape), dtype))
    files = [f"{path}[{index}]" for index in range(layout.volumes)]
    return make_stack(da.concatenate(chunks), grid, numbered_names(layout.volumes), files=files)


def commonest_grid(grids: Sequence[Grid]) -> int:
    """The first grid that most of a sample agree with, so that an error blames the odd file."""
    placed = [index for index, grid in enumerate(grids) if grid.placed]
    candidates = placed or range(len(grids))
    sample = candidates[:5]

    def n_agreeing(index: int) -> int:
        return sum(grids[other].reorientation_onto(grids[index]) is not None for other in sample)

    return max(sample, key=n_agreeing)


def _stack_of(layouts: Sequence[_Layout], names: Sequence[str], content: Content) -> xr.DataArray:
    first = layouts[commonest_grid([layout.grid for layout in layouts])]
    channels = (first.volumes,) if content == "fuzzy" else ()
    dtype = _dtype_for(layouts, content)
    settings = {"options": first.options, "content": content, "dtype": dtype}
    tasks = []
    for layout in layouts:
        path = layout.header.path
        reorient = layout.grid.reorientation_onto(first.grid)
        if reorient is None:
            raise different_grids(str(path), layout.grid, str(first.header.path), first.grid)
        if layout.volumes != first.volumes:
            raise InputError(
                f"{path} holds {layout.volumes} labels, but {first.header.path} {first.volumes}"
            )
        shape = (*layout.grid.shape, *channels)
        file = absolute(layout.file)
        tasks.append(
            task(_read_subject, file=file, path=path, shape=shape, reorient=reorient, **settings)
        )
    stack = make_stack(
        lazy_stack(tasks, (*first.grid.shape, *channels), dtype),
        first.grid,
        names,
        last_dim="label" if channels else None,
        files=[str(layout.header.path) for layout in layouts],
    )
    return with_file_grids(stack, [layout.header for layout in layouts])


def _as_list(value: np.ndarray) -> list:
    return value.tolist()


def with_file_grids(
    stack: xr.DataArray, headers: Sequence[Header], transforms: Sequence[dict] | None = None
) -> xr.DataArray:
    """Keep each file's own axes, which some tools measure along, and where others would put it."""
    notes = [{"places": header.places} if header.places else {} for header in headers]
    if transforms:
        notes = [note | transform for note, transform in zip(notes, transforms, strict=True)]
    if any(notes):
        texts = [json.dumps(note, default=_as_list) for note in notes]
        stack = stack.assign_coords(file_notes=("subject", np.array(texts, dtype=object)))
    if not all(header.placed for header in headers):
        return stack
    grids = [Grid((*header.shape, 1)[:3], header.affine) for header in headers]
    texts = [grid.to_text() for grid in grids]
    return stack.assign_coords(file_grid=("subject", np.array(texts, dtype=object)))


def _stems(paths: Sequence[Path]) -> list[str]:
    """Without what ANTs' template script adds to the names of the images that it warps."""
    stems = [stem_of(path) for path in paths]
    if not all(stem.endswith("WarpedToTemplate") for stem in stems):
        return stems
    prefixes = [stem.removesuffix("WarpedToTemplate") for stem in stems]
    prefixes = [re.sub(r"^.*template\d(?=.)", "", prefix) for prefix in prefixes]
    return without_running_numbers(prefixes, is_from_template=True)


def names_for(paths: Sequence[Path], stems: Sequence[str] | None = None) -> list[str]:
    absolute = [Path(os.path.normpath(path.absolute())) for path in paths]
    stems = _stems(paths) if stems is None else stems
    parts = [[*path.parent.parts, stem] for path, stem in zip(absolute, stems, strict=True)]
    names = subject_names(parts)
    owners: dict[str, Path] = {}
    repeats: Counter[str] = Counter()
    for index, (name, path) in enumerate(zip(names, absolute, strict=True)):
        if owners.setdefault(name, path) != path:
            raise InputError(f"{listed([owners[name], path])} would both be subject {name!r}")
        repeats[name] += 1
        if repeats[name] > 1:  # the same file again, which is warned of as a duplicate
            names[index] = f"{name} ({repeats[name]})"
    return names


def named_files(
    source: Source, role: Role | None, extensions: Sequence[str] = EXTENSIONS
) -> dict[str, Path]:
    """Each subject's file, under the name that a table gives it, or else that its path does."""
    source = source if isinstance(source, str | os.PathLike) else list(source)
    paths = find_files(source, extensions, role)
    column = table_of(source, role)
    return dict(zip(column.cells if column else names_for(paths), paths, strict=True))


def readable(files: Mapping[str, ImageFile]) -> Mapping[str, ImageFile]:
    """Without the files whose headers cannot be read, each of which is warned of."""
    kept = {}
    for name, path in files.items():
        try:
            read_header(path)
            kept[name] = path
        except InputError as error:
            warn(str(error))
    return kept or files


def open_files(
    files: Mapping[str, ImageFile],
    content: Content,
    *,
    separately: bool = False,
    colour: bool = False,
    may_hold_group: bool = True,
) -> list[xr.DataArray]:
    """One stack of all the files; or, `separately`, one of each."""
    alone = may_hold_group and len(files) == 1
    layouts = [_layout(file, content, alone, colour) for file in files.values()]
    if layouts[0].volumes > 1 and content != "fuzzy":
        return [_open_group_file(layouts[0], content)]
    names = list(files)
    if separately:
        return [_stack_of([one], [name], content) for one, name in zip(layouts, names, strict=True)]
    return [_stack_of(layouts, names, content)]


def reference_header(source: Source) -> Header:
    """Of one image or label map, with three axes."""
    path = find_files(source)[0]
    try:
        header = read_header(path)
    except InputError:
        if path.suffix.lower() != ".npz":
            raise
        header = read_header(path, ReadOptions("labels"))
    sizes = [size for size in header.shape if size > 1] if _is_array(path) else header.shape
    return replace(header, shape=(*sizes, 1, 1)[:3])
