"""The pairs on which the error estimate is tried, and which of them the design could see.

The split was fixed before any result. Landmarks are voxel indices. A simulated pair is a real image
and its copy under a known warp, and its landmarks are a large random sample of the foreground.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import centred, real_data
from labelled_pairs import STAINS
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.warps.fields import endpoints
from regeval.warps.foreground import levels_of
from regeval.warps.resample import linear
from regeval.warps.smoothing import shrunk

N_SIMULATED_LANDMARKS = 2000
NOISE = 0.03  # of the bright level, in simulated pairs


@dataclass(frozen=True)
class Pair:
    """Two images on one grid. `labels` and `landmarks` hold the fixed side's, then the moving's."""

    fixed: np.ndarray
    moving: np.ndarray
    spacing: np.ndarray
    labels: tuple[np.ndarray, np.ndarray] | None = None
    landmarks: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def grid(self) -> Grid:
        return Grid(self.fixed.shape, np.diag([*self.spacing, 1, 1][:4]))


@dataclass(frozen=True)
class PairSet:
    """`kind` is "landmarks", "simulated", "labels", or "people" for labels of two people."""

    load: Callable[[], dict[str, Pair]]
    kind: str
    held_out: bool
    needs_affine: bool = False


def _voxels(file: Path) -> np.ndarray:
    return np.ascontiguousarray(nib.load(file).get_fdata(dtype=np.float32).squeeze())


def _pair(images: list[Path], labels: list[Path], landmarks: list[Path]) -> Pair:
    fixed, moving = map(_voxels, images)
    spacing = np.array(nib.load(images[0]).header.get_zooms()[: fixed.ndim], float)
    label_maps = tuple(_voxels(file).astype(int) for file in labels)
    points = tuple(pd.read_csv(file).to_numpy(float) for file in landmarks)
    return Pair(fixed, moving, spacing, label_maps or None, points or None)


def _names(folder: Path) -> list[str]:
    return sorted(file.name.split(".")[0] for file in folder.iterdir())


def _supplied(dataset: str, cases: slice = slice(None)) -> dict[str, Pair]:
    folder = real_data(dataset)

    def both(suffix: str, name: str) -> list[Path]:
        sides = (folder / f"{side}{suffix}" for side in ("fixed", "moving"))
        return [file for side in sides for file in side.glob(f"{name}.*")]

    names = _names(folder / "fixed")[cases]
    return {n: _pair(both("", n), both("_labels", n), both("_landmarks", n)) for n in names}


def _heartbeats(dataset: str, cases: slice) -> dict[str, Pair]:
    """Systole is fixed in every other case, and diastole in the rest."""
    folder = real_data(dataset)
    pairs = {}
    for index, name in enumerate(_names(folder / "images")[cases]):
        phases = ("", "_es") if index % 2 else ("_es", "")
        images = [folder / f"images{phase}" / f"{name}.nii.gz" for phase in phases]
        labels = [folder / f"labels{phase}" / f"{name}.nii.gz" for phase in phases]
        pairs[name] = _pair(images, labels, [])
    return pairs


def _sections() -> dict[str, Pair]:
    folder = real_data("histology-2d")
    pairs = {}
    for stains in combinations(STAINS, 2):
        images = [folder / "images" / f"{stain}.nii.gz" for stain in stains]
        landmarks = [folder / "landmarks" / f"{stain}.csv" for stain in stains]
        pairs[" and ".join(stains)] = _pair(images, [], landmarks)
    return pairs


def _people(dataset: str, images: str, labels: str, n_pairs: int) -> dict[str, Pair]:
    image_files = sorted(real_data(dataset).glob(images))
    label_files = sorted(real_data(dataset).glob(labels))
    couples = [slice(2 * index, 2 * index + 2) for index in range(n_pairs)]
    return {str(two.start): _pair(image_files[two], label_files[two], []) for two in couples}


def smooth_noise(grid: Grid, width: float, mean_length: float, seed: int) -> np.ndarray:
    """A random field in voxels. Its Gaussian `width` and `mean_length` are in millimetres."""
    white = np.random.default_rng(seed).normal(size=(*grid.shape, grid.ndim))
    field = ndimage.gaussian_filter(white, [*(width / grid.spacing), 0], mode="wrap")
    field *= mean_length / np.linalg.norm(field, axis=-1).mean()
    return np.float32(field / grid.spacing)


def unit_scale(image: np.ndarray) -> np.ndarray:
    levels = levels_of(image, "an image")
    return np.float32((image - levels.dark) / (levels.bright - levels.dark))


def other_contrast(image: np.ndarray) -> np.ndarray:
    """Simulated, of an image on the unit scale: dark tissue turns bright, but air stays dark."""
    return np.float32(np.interp(image, [0, 0.08, 0.2, 0.5, 0.8, 1.2], [0, 0.1, 1, 0.65, 0.3, 0.15]))


def _simulated(image: np.ndarray, spacing: np.ndarray, seed: int) -> Pair:
    """The warps are of 3, 5 and 7 mm in turn, and every other pair has two contrasts."""
    rng = np.random.default_rng(seed)
    image = unit_scale(image)
    grid = Pair(image, image, spacing).grid
    field = smooth_noise(grid, 18, 2 + seed % 3 * 2, seed) + smooth_noise(grid, 7, 1, seed + 100)
    matches = endpoints(field)
    fixed = ndimage.map_coordinates(image, np.moveaxis(matches, -1, 0), order=3, mode="nearest")
    is_seen = ((matches >= 0) & (matches <= np.array(image.shape) - 1)).all(axis=-1)
    points = rng.choice(np.argwhere((fixed > 0.1) & is_seen), N_SIMULATED_LANDMARKS)
    moving = other_contrast(image) if seed % 2 else image
    noisy = [np.float32(side + rng.normal(0, NOISE, side.shape)) for side in (fixed, moving)]
    return Pair(*noisy, spacing, landmarks=(np.float64(points), linear(matches, points)))


def _brain_slices() -> dict[str, Pair]:
    files = sorted(real_data("oasis-2d").glob("*/slice_orig.nii.gz"))[40:46]
    return {str(i): _simulated(_voxels(file), np.ones(2), i) for i, file in enumerate(files)}


def _brain_volumes() -> dict[str, Pair]:
    files = sorted(real_data("miccai2012-3d").glob("*_SS.nii.gz"))[3:5]
    volumes = (shrunk(centred(_voxels(file)), np.full(3, 2))[..., 16:-16] for file in files)
    return {str(i): _simulated(one, np.full(3, 2.0), i) for i, one in enumerate(volumes)}


def _ct_volumes() -> dict[str, Pair]:
    files = sorted((real_data("headneck-ct-3d") / "images").iterdir())[:6]
    spacings = [np.array(nib.load(file).header.get_zooms(), float) for file in files]
    return {str(i): _simulated(_voxels(file), spacings[i], i) for i, file in enumerate(files)}


def _every(step: int) -> slice:
    return slice(0, None, step)


_brains = partial(_people, "oasis-2d", "*/slice_norm.nii.gz", "*/slice_seg24.nii.gz", 8)
_hearts = partial(_people, "acdc-2d", "images/*", "labels/*", 8)
SETS = {
    "retina": PairSet(partial(_supplied, "retina-2d"), "landmarks", False, needs_affine=True),
    "retina centred": PairSet(partial(_supplied, "retina-centred-2d"), "landmarks", False),
    "acdc": PairSet(partial(_heartbeats, "acdc-2d", _every(5)), "labels", False),
    "echo": PairSet(partial(_supplied, "echo-2d", _every(3)), "labels", False),
    "brain slices": PairSet(_brain_slices, "simulated", False),
    "liver": PairSet(partial(_supplied, "liver-4dmri-3d"), "landmarks", False),
    "brain volumes": PairSet(_brain_volumes, "simulated", False),
    "middlebury": PairSet(partial(_supplied, "middlebury-2d"), "landmarks", True),
    "histology": PairSet(_sections, "landmarks", True, needs_affine=True),
    "head and neck CT": PairSet(_ct_volumes, "simulated", True),
    "sunnybrook": PairSet(partial(_heartbeats, "sunnybrook-2d", _every(3)), "labels", True),
    "acdc volumes": PairSet(partial(_heartbeats, "acdc-3d", _every(2)), "labels", False),
    "other acdc volumes": PairSet(
        partial(_heartbeats, "acdc-3d", slice(1, None, 2)), "labels", True
    ),
    "two brains": PairSet(_brains, "people", True),
    "two hearts": PairSet(_hearts, "people", True),
}
