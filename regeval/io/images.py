"""Images and labels, from files or from other libraries' objects, as lazy stacks."""

import json
import math
import os
import re
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.engine.tasks import lazy_stack, task
from regeval.errors import MOST_CASES, InputError, check_at_most, listed, warn
from regeval.io.dicom.files import is_dicom, stands_for_a_series
from regeval.io.formats.objects import file_of, image_object
from regeval.io.formats.reading import ImageFile, absolute, read_header, read_voxels
from regeval.io.formats.tiff import has_channels
from regeval.io.header import Header, ReadOptions
from regeval.io.paths import EXTENSIONS, Source, find_files, stem_of, table_of, with_selector
from regeval.io.structures import holds_structures, shared_ids, structure_names
from regeval.io.tool_folders import without_running_numbers
from regeval.stack.grid import Grid, Reorientation
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import Content, Role, is_image_object, is_path, is_source, items_of
from regeval.stack.labels import as_labels, integer_labels, memberships
from regeval.stack.names import name_key, subject_names
from regeval.stack.origins import Origin, note_origins
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import (
    different_grids,
    joined,
    make_stack,
    numbered_names,
    on_grid_of,
    one_subject,
    single_subjects,
)

GROUP_CHUNK_VOXELS = 2**26  # a 4-D file is read in runs of volumes of about this size
ANY_CHANNEL = ReadOptions(channel="0")  # where only the grid matters


class _OpenedFile(NamedTuple):
    """A file whose header has been read: its grid, and how many volumes lie on that."""

    file: ImageFile
    header: Header
    grid: Grid
    volumes: int
    is_paged: bool  # its volumes follow one another along its third axis
    origin: Origin | None  # None for an image in memory


def _is_array(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def _grid_and_other_sizes(
    header: Header, content: str, alone: bool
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


def _in_time(header: Header, frames: bool) -> Header:
    """With time on a fourth axis: as `frames` asks, or as a TIFF of several volumes says."""
    n_pages = (*header.shape, 1)[2]
    is_paged = n_pages > 1 and len(header.shape) == 3 and not _is_array(header.path)
    if is_paged and (frames or 1 < header.n_times < n_pages):
        n_times = header.n_times or n_pages
        return replace(header, shape=(*header.shape[:2], n_pages // n_times, n_times))
    if is_paged and header.n_times > 1:
        warn(
            f"{header.path}: its pages are taken as one volume. If they are a movie, give --frames"
        )
    return header


def _opened(file: ImageFile, options: ReadOptions, *, alone: bool, frames: bool) -> _OpenedFile:
    origin = None
    if isinstance(file, Path):
        is_one_slice = file.is_file() and stands_for_a_series(file)
        origin = Origin.of([file.parent if is_one_slice else file], time.time())
    stored = read_header(file, options)
    header = _in_time(stored, frames)
    shape, beyond = _grid_and_other_sizes(header, options.content, alone)
    volumes = math.prod(beyond)
    if len(shape) > 3 or volumes != max(beyond, default=1):
        raise InputError(f"{header.path}: shape {header.shape} has too many axes for an image")
    if volumes > 1 and options.content != "fuzzy" and (not alone or beyond[0] == 1):
        raise InputError(
            f"{header.path}: holds {volumes} values a voxel (shape {header.shape}). "
            "Give one file a subject, or a single 4-D file for the whole group; or for time "
            "series, --frames"
        )
    check_at_most(volumes, MOST_CASES, f"volumes in {header.path}")
    grid = replace(header, shape=shape).grid
    return _OpenedFile(absolute(file), header, grid, volumes, header is not stored, origin)


class _Reader(NamedTuple):
    """How a file's voxels are read. All of it goes into their origin, which resuming relies on."""

    path: Path  # what a message calls the file
    shape: tuple[int, ...]  # of one subject
    options: ReadOptions
    dtype: np.dtype

    def _converted(self, voxels: np.ndarray) -> np.ndarray:
        if self.options.content == "hard":
            voxels = integer_labels(voxels, str(self.path))
        elif self.options.content == "fuzzy":
            voxels = memberships(voxels, str(self.path))
        return np.asarray(voxels, self.dtype)  # in the file's own memory order, which saves a copy

    def read_subject(self, *, file: ImageFile, reorient: Reorientation) -> np.ndarray:
        voxels = read_voxels(file, wanted=self.options)
        if voxels.size != math.prod(self.shape):
            raise InputError(f"{self.path}: the file has changed since it was opened")
        return self._converted(reorient(voxels.reshape(self.shape)))

    def read_run(self, *, file: ImageFile, run: slice, is_paged: bool) -> np.ndarray:
        voxels = read_voxels(file, wanted=self.options, volumes=None if is_paged else run)
        if is_paged:
            depth = math.prod(self.shape) // math.prod(voxels.shape[:2])
            voxels = np.moveaxis(voxels.reshape(*voxels.shape[:2], -1, depth)[:, :, run], 2, 0)
        elif not _is_array(self.path):
            voxels = np.moveaxis(voxels, 3, 0)
        return self._converted(voxels.reshape(-1, *self.shape))


def _dtype_for(headers: Sequence[Header], options: ReadOptions) -> np.dtype:
    if options.content == "hard":
        return np.dtype(np.int32)
    widest = np.result_type(np.float32, *{header.dtype for header in headers})
    return np.dtype(np.float32 if widest == np.float32 else np.float64)


def volume_names(count: int, series: str = "") -> list[str]:
    """Those of one of several series have its name too.

    >>> volume_names(2, "run-1")
    ['run-1_vol-0', 'run-1_vol-1']
    """
    return [f"{series}_vol-{name}" if series else name for name in numbered_names(count)]


def _stack_of_volumes(opened: _OpenedFile, options: ReadOptions, series: str) -> xr.DataArray:
    file, header, grid, n_volumes, is_paged, origin = opened
    reader = _Reader(header.path, grid.shape, options, _dtype_for([header], options))
    step = max(GROUP_CHUNK_VOXELS // grid.size, 1)
    chunks = []
    for start in range(0, n_volumes, step):
        stop = min(start + step, n_volumes)
        read = task(reader.read_run, file=file, run=slice(start, stop), is_paged=is_paged)
        chunks.append(da.from_delayed(read, (stop - start, *grid.shape), reader.dtype))
    files = [f"{header.path}[{index}]" for index in range(n_volumes)]
    stack = make_stack(da.concatenate(chunks), grid, volume_names(n_volumes, series), files=files)
    if origin:
        origin = origin.then(reader, is_paged)
        note_origins(stack.data, [origin.then(index) for index in range(n_volumes)])
    return stack if _is_array(header.path) else with_file_grids(stack, [header] * n_volumes)


def commonest_grid(grids: Sequence[Grid]) -> int:
    """The first grid that most of a sample agree with, so that an error blames the odd file."""
    placed = [index for index, grid in enumerate(grids) if grid.placed]
    candidates = placed or range(len(grids))
    sample = candidates[:5]

    def n_agreeing(index: int) -> int:
        return sum(grids[other].reorientation_onto(grids[index]) is not None for other in sample)

    return max(sample, key=n_agreeing)


def _reading_task(
    opened: _OpenedFile, reorient: Reorientation, options: ReadOptions, dtype: np.dtype
) -> tuple[Delayed, Origin | None]:
    channels = (opened.volumes,) if options.content == "fuzzy" else ()
    reader = _Reader(opened.header.path, (*opened.grid.shape, *channels), options, dtype)
    origin = opened.origin and opened.origin.then(reader, reorient)
    return task(reader.read_subject, file=opened.file, reorient=reorient), origin


def _stack_of_files(files: Mapping[str, _OpenedFile], options: ReadOptions) -> xr.DataArray:
    opened = list(files.values())
    headers = [one.header for one in opened]
    first = opened[commonest_grid([one.grid for one in opened])]
    channels = (first.volumes,) if options.content == "fuzzy" else ()
    dtype = _dtype_for(headers, options)
    readings = []
    for one in opened:
        _, header, grid, n_volumes, *_ = one
        reorient = grid.reorientation_onto(first.grid)
        if reorient is None:
            raise different_grids(str(header.path), grid, str(first.header.path), first.grid)
        if n_volumes != first.volumes:
            raise InputError(
                f"{header.path} holds {n_volumes} labels, but {first.header.path} {first.volumes}"
            )
        readings.append(_reading_task(one, reorient, options, dtype))
    tasks, origins = zip(*readings, strict=True)
    data = lazy_stack(tasks, (*first.grid.shape, *channels), dtype)
    note_origins(data, origins)
    paths = [str(header.path) for header in headers]
    last_dim = "label" if channels else None
    stack = make_stack(data, first.grid, list(files), last_dim=last_dim, files=paths)
    if not options.structures:
        return with_file_grids(stack, headers)
    names_by_id = dict(options.structures)
    if channels:
        stack = stack.assign_coords(label=np.array(list(names_by_id.values()), object))
    return with_file_grids(stack, headers, [{"structures": names_by_id}] * len(headers))


def _notes_text(header: Header, more: Mapping[str, Any]) -> str:
    stated = {"places": header.places, "frame": header.frame}
    notes = {key: value for key, value in stated.items() if value} | dict(more)
    return json.dumps(notes, default=methodcaller("tolist"))


def _file_grid(header: Header) -> Grid:
    return Grid((*header.shape, 1)[:3], header.affine)


def subject_of_file(
    name: str, source: str, grid: Grid, data: Delayed, dtype: Any, header: Header, notes: dict
) -> Subject:
    """As a stack of this one file would give it. Making that takes longer than all else."""
    file_grid = _file_grid(header) if header.placed else grid.as_volume()
    stated = json.loads(_notes_text(header, notes))
    return Subject(name, source, grid, data, np.dtype(dtype), file_grid, stated)


def with_file_grids(
    stack: xr.DataArray, headers: Sequence[Header], more_notes: Sequence[dict] | None = None
) -> xr.DataArray:
    """Keep each file's own axes, which some tools measure along, and where others would put it."""
    texts = list(map(_notes_text, headers, more_notes or [{}] * len(headers)))
    if any(text != "{}" for text in texts):
        stack = stack.assign_coords(file_notes=("subject", np.array(texts, dtype=object)))
    if not all(header.placed for header in headers):
        return stack
    texts = [_file_grid(header).to_text() for header in headers]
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
    is_one_a_folder = len({path.parent for path in absolute}) == len(paths) > 1
    if is_one_a_folder and all(map(is_dicom, paths)):  # whose own names are often their UIDs
        stems = ["dicom"] * len(paths)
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
    paths = find_files(source, extensions, role)
    column = table_of(source, role)
    return dict(zip(column.cells if column else names_for(paths), paths, strict=True))


def names_and_items(given: Any, what: str) -> tuple[list[str], list[Any]]:
    """Items are named by their keys, by the files that nibabel loaded them from, or by order."""
    items = items_of(given)
    if not items:
        raise InputError(f"no {what} were given")
    if isinstance(given, Mapping):
        return list(map(str, given)), items
    files = list(filter(None, map(file_of, items)))
    return names_for(files) if len(set(files)) == len(items) else numbered_names(len(items)), items


def _readable(files: Mapping[str, ImageFile]) -> Mapping[str, ImageFile]:
    """Without the files whose headers cannot be read, each of which is warned of."""
    kept = {}
    for name, path in files.items():
        try:
            read_header(path, ANY_CHANNEL)
            kept[name] = path
        except InputError as error:
            leave_out([path], "cannot be read", str(error))
    return kept or files


def _options_for(files: Iterable[ImageFile], options: ReadOptions, selector: str) -> ReadOptions:
    """Structures get one id for each name, whatever their numbers in each file."""
    on_disk = [file for file in files if isinstance(file, Path)]
    if selector and any(map(has_channels, on_disk)):
        return options._replace(channel=selector)
    paths = list(filter(holds_structures, on_disk))
    if not paths:
        return options
    by_file = [structure_names(path, selector) for path in paths]
    names = shared_ids(by_file, {})
    for path, own in zip(paths, by_file, strict=True):
        keys = set(map(name_key, own.values()))
        lacking = [f"{path}:{name}" for name in names.values() if name_key(name) not in keys]
        leave_out(lacking, "the file has no such structure")
    if options.kind == "image" and len(names) > 1 and not selector:
        warn(
            f"{paths[0]}: the mask is all of {listed(names.values())} together. To choose, give "
            f"{paths[0]}:{next(iter(names.values()))}"
        )
    return options._replace(structures=tuple(names.items()))


def _open_files(
    files: Mapping[str, ImageFile],
    options: ReadOptions,
    selector: str,
    *,
    as_group: bool,
    separately: bool = False,
    frames: bool = False,
) -> list[xr.DataArray]:
    """One stack of all the files; or, `separately`, one of each.

    The `selector` names structures or a channel, or numbers one volume. A lone file of several
    volumes is refused unless it is taken `as_group`. With `frames`, each file is a time series.
    """
    options = _options_for(files.values(), options, selector)
    is_fuzzy = options.content == "fuzzy"  # the volumes of such a file are its labels
    selector = "" if options.structures or options.channel or is_fuzzy else selector
    alone = (as_group and len(files) == 1) or bool(selector) or frames
    opened = {
        name: _opened(file, options, alone=alone, frames=frames) for name, file in files.items()
    }
    if not separately and (is_fuzzy or not alone):
        return [_stack_of_files(opened, options)]
    stacks = []
    for name, file in opened.items():
        if file.volumes > 1 and not is_fuzzy:
            stack = _stack_of_volumes(file, options, series=name if len(files) > 1 else "")
        else:
            stack = _stack_of_files({name: file}, options)
        if selector:
            if not selector.isdecimal() or int(selector) >= file.volumes:
                raise InputError(
                    f"{file.header.path}: has no {selector!r} to choose. It holds {file.volumes} "
                    "volume(s), counted from 0, and no named structures"
                )
            stack = one_subject(stack, int(selector)).assign_coords(subject=[name])
        stacks.append(stack)
    if separately or len(stacks) == 1:
        return stacks
    return [joined([on_grid_of(stack, stacks[0]) for stack in stacks])]


def _role_for(role: Role, what: str, options: ReadOptions) -> Role:
    """Labels and masks are found among other files than the images that they are drawn on."""
    if options.kind == "image" and "mask" not in what:
        return role
    return "original labels" if role == "originals" else "registered labels"


def _one_file(given: Any, what: str, label: str, options: ReadOptions) -> ImageFile:
    if is_image_object(given):
        return image_object(given, label, options)
    first, *others = find_files(given, role=_role_for("registered", what, options))
    if others:
        raise InputError(f"{given}: one file is needed as the {what}, but {1 + len(others)} match")
    return first


def _selector_of(given: Any) -> str:
    """What follows the paths, as in RS.dcm:Liver. It must be the same for all."""
    paths = [item for item in items_of(given) if is_path(item) and not table_of(item, None)]
    selectors = {with_selector(os.fspath(path))[1] for path in paths}
    if len(selectors) > 1:
        raise InputError(f"choose the same part of every file, and not {listed(sorted(selectors))}")
    return selectors.pop() if selectors else ""


def _files_in(given: Any, what: str, options: ReadOptions, role: Role) -> Mapping[str, ImageFile]:
    if is_source(given):
        return named_files(given, _role_for(role, what, options))
    names, items = names_and_items(given, what)
    keys = map(repr, names) if isinstance(given, Mapping) else range(len(names))
    return {
        name: _one_file(item, what, f"{what}[{key}]", options)
        for name, key, item in zip(names, keys, items, strict=True)
    }


def open_given(
    given: Any,
    what: str,
    content: Content,
    *,
    colour: bool,
    role: Role,
    separately: bool = False,
    skip_damaged: bool = False,
    frames: bool = False,
) -> list[xr.DataArray]:
    options = ReadOptions(content, colour)
    files = _files_in(given, what, options, role)
    files = _readable(files) if skip_damaged else files
    return _stacks_in(files, given, options, separately=separately, frames=frames)


def _stacks_in(
    files: Mapping[str, ImageFile], given: Any, options: ReadOptions, **how: bool
) -> list[xr.DataArray]:
    as_group = not isinstance(given, Mapping)
    stacks = _open_files(files, options, _selector_of(given), as_group=as_group, **how)
    return stacks if options.content == "image" else list(map(as_labels, stacks))


def _subject_in(name: str, file: ImageFile, options: ReadOptions) -> Subject:
    opened = _opened(file, options, alone=False, frames=False)
    _, header, grid, *_ = opened
    dtype = _dtype_for([header], options)
    as_it_lies: Any = grid.reorientation_onto(grid)
    data, origin = _reading_task(opened, as_it_lies, options, dtype)
    note_origins(data, [origin])
    return subject_of_file(name, str(header.path), grid, data, dtype, header, {})


def open_group(
    given: Any, what: str, content: Content, *, colour: bool, role: Role, frames: bool
) -> Group:
    """Each on its own grid. Files of one whole image each are opened without making stacks."""
    options = ReadOptions(content, colour)
    files = _files_in(given, what, options, role)
    may_hold_several = _selector_of(given) or frames or len(files) == 1 or content == "fuzzy"
    if not may_hold_several and _options_for(files.values(), options, "") == options:
        return Group(tuple(_subject_in(name, file, options) for name, file in files.items()))
    parts = map(single_subjects, _stacks_in(files, given, options, separately=True, frames=frames))
    return Group.of({name: one for part in parts for name, one in part.items()}, what)


def open_image(given: Any, what: str, content: Content, *, colour: bool) -> xr.DataArray:
    """One file, or one of another library's images, as a stack of one."""
    options = ReadOptions(content, colour)
    files = {what: _one_file(given, what, f"the {what}", options)}
    (stack,) = _open_files(files, options, _selector_of(given), as_group=False)
    return stack if content == "image" else as_labels(stack)


def open_template(source: Source, *, colour: bool) -> xr.DataArray:
    """The first file that matches, which may hold several volumes."""
    files = {"template": find_files(source)[0]}
    _, selector = with_selector(str(source))
    return _open_files(files, ReadOptions(colour=colour), selector, as_group=True)[0]


def reference_header(source: Source) -> Header:
    """Of one image or label map, with three axes."""
    path, *others = find_files(source)
    warning = f"the reference is {path}, and not {listed(others, 3)}, which match too"
    leave_out(others, "only the first match is the reference", warning)
    try:
        header = read_header(path, ANY_CHANNEL)
    except InputError:
        if path.suffix.lower() != ".npz":
            raise
        header = read_header(path, ReadOptions("hard"))
    sizes, _ = _grid_and_other_sizes(header, "image", alone=False)
    return replace(header, shape=(*sizes, 1, 1)[:3])
