"""Pixels of several channels as one value each."""

from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError
from regeval.io.formats.header import ReadOptions
from regeval.io.paths import extension_of

LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)  # as ITK turns colour to grey


def grey(path: Path, channels: np.ndarray, wanted: ReadOptions) -> np.ndarray:
    """The grey values of pixels whose last axis is grey or RGB, with or without alpha."""
    if channels.shape[-1] < 3:
        return channels[..., 0]
    colour = channels[..., :3]
    spread = colour.max(axis=-1).astype(float) - colour.min(axis=-1)
    # JPEG's colour transform leaves a grey level or two of rounding between channels.
    tolerance = 2 if extension_of(path) in (".jpg", ".jpeg") else 0
    if spread.max() <= tolerance:
        return colour[..., 1]
    if not wanted.colour:
        raise InputError(
            f"{path}: this is a colour image. Save it with one grey channel, or ask for colour "
            "(--colour, or colour=True)"
        )
    if wanted.kind == "labels":
        return colour.astype(np.int64) @ [2**16, 2**8, 1]
    return colour @ LUMINANCE


def through_palette(
    path: Path, indices: np.ndarray, palette: np.ndarray, wanted: ReadOptions
) -> Any:
    """Grey values; but in a label map with a coloured palette, the indices are the labels."""
    if wanted.kind == "labels" and (palette != palette[:, :1]).any():
        return indices
    return grey(path, palette[indices], wanted)
