"""FreeSurfer's LTA files, and the `.mgz` warps with a header of their own that surfa writes."""

import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.formats.nifti import open_unpacked
from regeval.io.header import Header, check_size
from regeval.io.text import read_text, reading
from regeval.io.transforms.steps import Dense, Transform, checked_affine
from regeval.stack.grid import Grid

VOXEL_TO_VOXEL, RAS_TO_RAS = 0, 1
WARP_INTENTS = (3, 4)
DATA_START = 284
FLOAT_TYPE = 3
GEOMETRY_TAG, FORMAT_TAG = 10, 13
GEOMETRY_BYTES = 588
_ENTRY = re.compile(r"^[ \t]*(\w+)[ \t]*=([^#\n]*)", re.MULTILINE)
FORMATS = ("voxel positions", "voxel displacements", "RAS positions", "RAS displacements")


def _header(path: Path, shape: np.ndarray, numbers: np.ndarray) -> Header:
    """From FreeSurfer's 15 numbers: voxel sizes, the three axes' directions, and the centre."""
    check_size(path, tuple(shape.tolist()))
    affine = np.eye(4)
    affine[:3, :3] = numbers[3:12].reshape(3, 3).T * numbers[:3]
    affine[:3, 3] = numbers[12:] - affine[:3, :3] @ shape / 2
    return Header(path, tuple(int(size) for size in shape), np.dtype(np.float32), affine)


def _volume_info(path: Path, text: str, which: str) -> Header | None:
    block = text.partition(f"{which} volume info")[2].partition("dst volume info")[0]
    entries = {key: value.split() for key, value in _ENTRY.findall(block)}
    if entries.get("valid") != ["1"]:
        return None
    keys = ("voxelsize", "xras", "yras", "zras", "cras")
    numbers = np.array([entries[key] for key in keys], float).ravel()
    return _header(path, np.array(entries["volume"], int), numbers)


def read_lta(path: Path) -> Transform:
    """An LTA leads from its `src`, the moving image, to its `dst`."""
    text = read_text(path)
    with reading(path):
        kind = re.search(r"^type\s*=\s*(\d+)", text, re.MULTILINE)
        rows = re.search(r"^1 4 4\s+((?:\S+\s+){16})", text, re.MULTILINE)
        if not (kind and rows):
            raise InputError(f"{path}: not an LTA file, since it has no type or no matrix")
        if (count := len(re.findall(r"^1 4 4", text, re.MULTILINE))) > 1:
            raise InputError(f"{path}: holds {count} matrices, where one is needed")
        matrix = np.array(rows[1].split(), float).reshape(4, 4)
        matrix[3] = 0, 0, 0, 1
        moving, fixed = _volume_info(path, text, "src"), _volume_info(path, text, "dst")
        if int(kind[1]) == VOXEL_TO_VOXEL and moving and fixed:
            matrix = fixed.affine @ matrix @ np.linalg.inv(moving.affine)
        elif int(kind[1]) != RAS_TO_RAS:
            raise InputError(
                f"{path}: an LTA of type {kind[1]} is not read here. Convert it with lta_convert "
                "--inlta IN --outlta OUT --src MOVING --trg REFERENCE"
            )
        step = checked_affine(path, np.linalg.inv(matrix))
    return Transform((path,), (step,), "ras", "an LTA", fixed, reading={"matrix": step.matrix})


def is_mgz_warp(path: Path) -> bool:
    """Its intent is written into the version number, for which nibabel refuses it."""
    with reading(path), open_unpacked(path) as stream:
        return int.from_bytes(stream.read(4)) >> 8 in WARP_INTENTS


def _vectors(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    with reading(path), open_unpacked(path) as stream:
        stream.seek(DATA_START)
        values = np.frombuffer(stream.read(4 * int(np.prod(shape))), ">f4")
        return values.astype(np.float32).reshape(shape, order="F")


def _tags(content: bytes) -> dict[int, bytes]:
    found = {}
    while len(content) > 4:
        tag = int.from_bytes(content[:4])
        has_length = tag != GEOMETRY_TAG
        start = 12 if has_length else 4
        stop = start + (int.from_bytes(content[4:12]) if has_length else 2 * GEOMETRY_BYTES)
        found[tag] = content[start:stop]
        content = b"" if tag == FORMAT_TAG else content[stop:]
    return found


def read_mgz_warp(path: Path) -> Transform:
    """What its vectors are is written after them, so the file is inflated to find that out."""
    with reading(path), open_unpacked(path) as stream:
        _, *shape, data_type, _, _ = struct.unpack(">7ih", stream.read(30))
        header = _header(path, np.array(shape[:3]), np.frombuffer(stream.read(60), ">f4"))
        stream.seek(DATA_START + 4 * int(np.prod(shape)) + 20)  # past five scan parameters
        tags = _tags(stream.read())
        if data_type != FLOAT_TYPE or shape[3] != 3 or not {GEOMETRY_TAG, FORMAT_TAG} <= set(tags):
            raise InputError(
                f"{path}: this warp does not say what its vectors are. Convert it with "
                "mri_warp_convert --inmgzwarp IN --outitk OUT.nii.gz --insrcgeom MOVING"
            )
        form = FORMATS[int.from_bytes(tags[FORMAT_TAG][:4])]
        geometry = tags[GEOMETRY_TAG]
        moving_shape = np.frombuffer(geometry, ">i4", 3, 4)
        moving = _header(path, moving_shape, np.frombuffer(geometry, ">f4", 15, 16))
    to_world = moving.affine if form.startswith("voxel") else np.eye(4)
    by_index = (to_world if form.startswith("voxel") else header.affine)[:3].copy()
    if form.endswith("positions"):
        by_index = to_world[:3] * [0, 0, 0, 1]
    lattice = Grid(header.shape, header.affine)
    load = partial(_vectors, path.absolute(), tuple(shape))
    step = Dense(path, lattice, load, to_world[:3, :3], by_index, extends=True)
    return Transform((path,), (step,), "ras", f"a FreeSurfer warp of {form}", header)
