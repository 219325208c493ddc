"""What a file says of itself, and what is asked of it."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from regeval.errors import InputError
from regeval.io.orientation import Places

MAX_VOXELS = 1_000_000_000


class ReadOptions(NamedTuple):
    """Of a file: an "image", "labels" or a "field"; and whether `colour` may be turned to grey.

    Of DICOM's structures: the id and name of each that is wanted, and whether `as_channels`.
    """

    kind: str = "image"
    colour: bool = False
    structures: tuple[tuple[int, str], ...] = ()
    as_channels: bool = False


AN_IMAGE = ReadOptions()
A_FIELD = ReadOptions("field")


class Intent(NamedTuple):
    """What a NIfTI header says that the values are."""

    code: int = 0
    name: str = ""
    p1: float = 0
    description: str = ""
    is_regevals: bool = False  # written as `register` writes, in nibabel's world and not ITK's


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says of itself. `shape` is that of the array that `read_voxels` returns."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    placed: bool = True
    intent: Intent | None = None  # of NIfTI files
    places: Places = field(default_factory=dict)
    n_times: int = 0  # of a TIFF that says so: its pages are so many frames or volumes


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    described = "x".join(map(str, shape))
    if min(shape, default=0) < 1:
        raise InputError(f"{path}: the header gives an empty or negative shape, {described}")
    setting = os.environ.get("REGEVAL_MAX_VOXELS", MAX_VOXELS)
    try:
        limit = int(float(setting))
    except ValueError:
        raise InputError(f"REGEVAL_MAX_VOXELS must be a number, not {setting!r}") from None
    if math.prod(shape) > limit:
        raise InputError(
            f"{path}: the header claims {described} voxels, more than the limit of {limit:,}. "
            "If that is right, raise REGEVAL_MAX_VOXELS"
        )
