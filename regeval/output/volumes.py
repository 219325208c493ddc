"""Whole images and maps for the page's viewer, in one compressed byte a voxel.

A page that is opened from a file cannot fetch its neighbours, but it can run them. So each volume
is saved as a script, which hands its JSON to the page.
"""

import base64
import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from regeval.engine.cache import digest
from regeval.output.planes import panels_of
from regeval.output.thumbnails import SMOOTHINGS, tissue_levels
from regeval.stack.grid import Grid
from regeval.warps.foreground import Levels, levels_if_any
from regeval.warps.smoothing import blurred

# A larger grid is thinned.
MOST_OF_AN_IMAGE = {2: 2**22, 3: 2**24}  # voxels
MOST_OF_A_MAP = {2: 2**20, 3: 2**21}

BYTES_A_VOXEL = 1.1  # on disk, of a noisy image with its maps
HEADROOM = 1.5  # times the bright level: what is brighter still is white in any window
MOST_ON_CONTOURS = 0.08  # of a slice's voxels
# viewer.js has these too.
ERROR_STEPS = 24  # codes for each doubling
JACOBIAN_STEPS = 32
UNKNOWN = 255  # the code of an error that is NaN; that of a fold is 0


class Volume(NamedTuple):
    """`about` is ready for JSON, and has an entry for each of the compressed `layers`."""

    about: dict[str, Any]
    layers: dict[str, bytes]

    @property
    def name(self) -> str:
        """It follows the content, so that no page can show another run's volume for its own."""
        checksums = [zlib.crc32(data) for data in self.layers.values()]
        return digest(json.dumps(self.about), checksums)[:16]

    @property
    def n_bytes(self) -> int:
        """Of its file, or a little more."""
        return math.ceil(4 / 3 * sum(map(len, self.layers.values()))) + len(str(self.about)) + 200

    def as_json(self) -> str:
        layers = {name: base64.b64encode(data).decode() for name, data in self.layers.items()}
        return json.dumps({**self.about, "layers": layers})

    def as_script(self) -> str:
        return f"document.currentScript.volume = {self.as_json()};\n"

    def with_layer(
        self, name: str, codes: np.ndarray, strides: np.ndarray, **about: Any
    ) -> "Volume":
        """The `codes` run from 0 to 255, and are of every `strides`-th voxel."""
        import imagecodecs  # slow to import, but several times as fast as zlib

        codes = codes.astype(np.uint8, order="F" if codes.flags.f_contiguous else "C")
        layout = {"shape": codes.shape, "steps": codes.strides, "strides": strides.tolist()}
        data = imagecodecs.deflate_encode(codes.tobytes("A"), level=1)
        return Volume(self.about | {name: layout | about}, self.layers | {name: bytes(data)})


def _strides_for(grid: Grid, most_voxels: dict[int, int]) -> np.ndarray:
    """The finest axes are thinned first."""
    strides = np.ones(grid.ndim, int)
    while np.prod(np.ceil(grid.shape / strides)) > most_voxels[grid.ndim]:
        sizes = strides * grid.spacing
        strides[sizes < 1.4 * sizes.min()] += 1
    return strides


def _thinned(values: np.ndarray, strides: np.ndarray) -> np.ndarray:
    return values[tuple(slice(None, None, one) for one in strides)]


def expected_bytes(grid: Grid) -> float:
    """Of one volume. Few are larger, and those with an empty background are far smaller."""
    return BYTES_A_VOXEL * grid.size / np.prod(_strides_for(grid, MOST_OF_AN_IMAGE))


def _greys(image: np.ndarray, levels: Levels | None) -> tuple[np.ndarray, list[float]]:
    """With the intensities of the codes 0 and 255. NaN is black."""
    dark, bright = (levels.dark, levels.bright) if levels else (0, 1)
    step = HEADROOM * (bright - dark) / 255
    greys = np.subtract(image, dark - step / 2, dtype=np.float32)
    greys *= np.float32(1 / step)
    np.fmax(greys, 0, out=greys)
    return np.fmin(greys, 255, out=greys), [float(dark), float(dark + 255 * step)]


def with_image(volume: Volume, image: np.ndarray, levels: Levels | None, grid: Grid) -> Volume:
    strides = _strides_for(grid, MOST_OF_AN_IMAGE)
    greys, intensities = _greys(_thinned(image, strides), levels)
    return volume.with_layer("image", greys, strides, range=intensities)


def with_jacobian(volume: Volume, jacobian: np.ndarray, grid: Grid) -> Volume:
    """However far it is thinned, no fold is lost from it."""
    strides = _strides_for(grid, MOST_OF_A_MAP)
    ratios = np.nan_to_num(_thinned(jacobian, strides), nan=1).clip(1e-3)
    codes = np.clip(128.5 + JACOBIAN_STEPS * np.log2(ratios), 1, 255)
    is_folded = jacobian <= 0
    if is_folded.any():
        codes[tuple((np.argwhere(is_folded) // strides).T)] = 0
    return volume.with_layer("jacobian", codes, strides)


def with_error(volume: Volume, errors: np.ndarray, unit: float, worst: tuple, grid: Grid) -> Volume:
    """The codes are logarithmic above the `unit`. The viewer opens at the `worst` voxel."""
    strides = _strides_for(grid, MOST_OF_A_MAP)
    steps = ERROR_STEPS * np.log2(1 + _thinned(errors, strides) / np.float32(unit))
    codes = np.nan_to_num(np.minimum(steps + 0.5, UNKNOWN - 1), nan=UNKNOWN)
    return volume.with_layer("error", codes, strides, unit=unit, worst=worst)


def _tissues(greys: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Three classes. A fine texture is smoothed until its contours no longer hide the image."""
    shares = np.minimum(greys * np.float32(HEADROOM / 255 / 1.1), 1)
    widths = spacing.min() / spacing
    plane = np.sort(np.argsort(spacing, kind="stable")[:2])
    middle = tuple(slice(None) if i in plane else size // 2 for i, size in enumerate(greys.shape))
    levels = tissue_levels(shares.ravel("K")[:: shares.size // 10**5 + 1])
    for smoothing in SMOOTHINGS:
        smooth = blurred(np.ascontiguousarray(shares[middle]), smoothing * widths[plane])
        if np.diff(np.digitize(smooth, levels)).astype(bool).mean() < MOST_ON_CONTOURS:
            break
    smooth = blurred(shares, smoothing * widths)
    return np.add(smooth > levels[0], smooth > levels[1], dtype=np.uint8)


def fixed_volume(
    fixed: np.ndarray, labels: np.ndarray | None, mask: np.ndarray | None, grid: Grid
) -> Volume:
    """What cases are shown against, with its contours and its place in the world."""
    about = {
        "shape": grid.shape,
        "spacing": grid.spacing.tolist(),
        "to_world": grid.affine[:3, [*range(grid.ndim), 3]].tolist() if grid.is_in_ras else None,
        "panels": panels_of(grid),
    }
    strides = _strides_for(grid, MOST_OF_AN_IMAGE)
    greys, intensities = _greys(_thinned(fixed, strides), levels_if_any(fixed))
    volume = Volume(about, {}).with_layer("image", greys, strides, range=intensities)
    if labels is None:
        regions = _tissues(greys, strides * grid.spacing)
    else:
        ids = _thinned(labels, strides).astype(np.int32)
        regions = np.where(ids == 0, 0, ids % 251 + 1)
    volume = volume.with_layer("regions", regions, strides)
    return volume if mask is None else volume.with_layer("mask", _thinned(mask, strides), strides)
