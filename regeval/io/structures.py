"""Named structures, which may overlap: DICOM's RTSTRUCT and SEG, and Slicer's segmentations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from regeval.errors import InputError, listed, warn
from regeval.io.dicom.files import entry_of, is_dicom
from regeval.io.dicom.structures import Drawn, dicom_drawn, dicom_grid, dicom_names, resampled
from regeval.io.formats.segments import holds_segments, segment_masks, segments_grid, segments_of
from regeval.io.header import Header, ReadOptions, check_size
from regeval.io.text import reading
from regeval.stack.grid import Grid
from regeval.stack.names import name_key
from regeval.stack.skipped import leave_out


def holds_structures(path: Path) -> bool:
    return holds_segments(path) or (is_dicom(path) and entry_of(path).kind == "structures")


def _all_names(path: Path) -> dict[int, str]:
    if holds_segments(path):
        return {number: segment.name for number, segment in segments_of(path).items()}
    return dicom_names(path)


def _chosen_by(selector: str, keys: set[str]) -> list[str]:
    """Commas part the names, but for those that a structure's own name has."""
    parts = selector.split(",")
    chosen = []
    while parts:
        lengths = range(len(parts), 1, -1)
        length = next((n for n in lengths if name_key(",".join(parts[:n])) in keys), 1)
        chosen.append(",".join(parts[:length]))
        del parts[:length]
    return [name for name in chosen if name.strip()]


def structure_names(path: Path, selector: str = "") -> dict[int, str]:
    """By the file's own numbers: those that the `selector` names, or else all."""
    names = _all_names(path)
    counts = Counter(map(name_key, names.values()))
    chosen = _chosen_by(selector, set(counts))
    keys = set(map(name_key, chosen)) or set(counts)
    if not keys & set(counts):
        wanted = f"structure named {listed(chosen)}" if chosen else "structure with a volume"
        raise InputError(f"{path}: has no {wanted}. It has {listed(names.values(), 20) or 'none'}")
    if lacking := [one for one in chosen if name_key(one) not in counts]:
        reason = "the file has no such structure"
        leave_out([f"{path}:{one}" for one in lacking], reason, f"{path} has no {listed(lacking)}")
    names = {number: name for number, name in names.items() if name_key(name) in keys}
    if repeated := sorted({name for name in names.values() if counts[name_key(name)] > 1}):
        warn(f"{path}: structures that have one name are taken as one: {listed(repeated)}")
    return names


def shared_ids(files: Sequence[Mapping[int, str]], known: Mapping[int, str]) -> dict[int, str]:
    """One id for each name: the `known` one, or else its first file's if that is free.

    >>> shared_ids([{1: "Body", 2: "Cord"}, {1: "cord", 2: "Liver"}], {})
    {1: 'Body', 2: 'Cord', 3: 'Liver'}
    """
    names = dict(known)
    keys = set(map(name_key, names.values()))
    for number, name in (item for file in files for item in file.items()):
        if name_key(name) not in keys:
            names[number if number > 0 and number not in names else max([0, *names]) + 1] = name
            keys.add(name_key(name))
    return names


def structures_header(path: Path, wanted: ReadOptions) -> Header:
    grid = segments_grid(path) if holds_segments(path) else dicom_grid(path)
    check_size(path, grid.shape)
    channels = (len(wanted.structures),) if wanted.content == "fuzzy" else ()
    return Header(path, (*grid.shape, *channels), np.dtype(np.int16), grid.affine)


def _drawn_segments(path: Path, grid: Grid, keys: Mapping[str, int]) -> list[tuple[str, Drawn]]:
    every = {number: name_key(segment.name) for number, segment in segments_of(path).items()}
    numbers = [number for number, key in every.items() if key in keys]
    with reading(path):
        masks = zip(numbers, segment_masks(path, numbers), strict=True)
        return [(every[number], resampled(*mask, grid)) for number, mask in masks]


def _drawn(path: Path, grid: Grid, names: Mapping[int, str]) -> dict[int, Drawn]:
    """By the ids of the `names`, the largest first. Structures of one name are one."""
    ids = {name_key(name): label for label, name in names.items()}
    volume = grid.as_volume()
    parts = (_drawn_segments if holds_segments(path) else dicom_drawn)(path, volume, ids)
    if not any(part.inside.any() for _, part in parts):
        raise InputError(f"{path}: none of its structures lies within its image")
    found: dict[int, Drawn] = {}
    for key, part in parts:
        if ids[key] in found:
            whole = np.zeros(volume.shape, bool)
            for one in (part, found[ids[key]]):
                whole[one.box] |= one.inside
            part = Drawn((slice(None),) * 3, whole)
        found[ids[key]] = part
    return dict(sorted(found.items(), key=lambda item: -np.count_nonzero(item[1].inside)))


def structure_layers(*, path: Path, grid: Grid, names: Mapping[int, str]) -> np.ndarray:
    """Label maps (*grid, layers), of which each structure lies whole in one."""
    shape = grid.as_volume().shape
    dtype = np.min_scalar_type(max(names))
    layers: list[np.ndarray] = []
    for label, (box, inside) in _drawn(path, grid, names).items():
        free = next((layer for layer in layers if not layer[box][inside].any()), None)
        if free is None:
            free = np.zeros(shape, dtype)
            layers.append(free)
        free[box][inside] = label
    return np.moveaxis(np.reshape(layers, (-1, *grid.shape)), 0, -1)


def structures_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    """One label map, in which the smaller structure lies on top; or one channel for each name."""
    header = structures_header(path, ReadOptions())
    names = dict(wanted.structures) or shared_ids([structure_names(path)], {})
    drawn = _drawn(path, Grid(header.shape, header.affine), names)
    if wanted.content == "fuzzy":
        channels = np.zeros((*header.shape, len(names)), bool)
        for label, (box, inside) in drawn.items():
            channels[..., list(names).index(label)][box] = inside
        return channels
    labels = np.zeros(header.shape, np.min_scalar_type(max(names)))
    covered: set[int] = set()
    for label, (box, inside) in drawn.items():
        covered.update(np.unique(labels[box][inside]).tolist())
        labels[box][inside] = label
    if wanted.kind == "labels" and (cut := [names[label] for label in sorted(covered - {0})]):
        warn(
            f"{path.name}: in one label map, smaller structures take voxels from {listed(cut)}. "
            "Fuzzy labels keep all whole, and FILE:NAME,NAME chooses among them"
        )
    return labels if wanted.kind == "labels" else np.minimum(labels, 1)
