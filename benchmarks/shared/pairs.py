"""Real fixed and moving images with labels or landmarks, and the sets on which ranking is tried.

The split into design and held-out sets was fixed before any result. Landmarks are voxel indices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.shared.data import data_set, unit_noise
from benchmarks.shared.settings import sized_table
from regeval.stack.grid import Grid
from regeval.warps.foreground import levels_of

PHASE_SUFFIXES = {"diastole": "", "systole": "_es"}
STAINS = ("He", "CD31", "Cc10", "Ki67", "proSPC")


@dataclass(frozen=True)
class Pair:
    """Two images on one grid. `labels` and `landmarks` hold the fixed side's, then the moving's."""

    fixed: np.ndarray
    moving: np.ndarray
    spacing: np.ndarray
    labels: tuple[np.ndarray, np.ndarray] | None = None
    landmarks: tuple[np.ndarray, np.ndarray] | None = None
    true_field: np.ndarray | None = None

    @property
    def grid(self) -> Grid:
        return Grid(self.fixed.shape, np.diag([*self.spacing, 1, 1][:4]))


@dataclass(frozen=True)
class PairSet:
    """The sets that are not `held_out` served to choose a method's form."""

    load: Callable[[], dict[str, Pair]]
    kind: str
    held_out: bool
    needs_affine: bool = False


def voxels(file: Path) -> np.ndarray:
    return np.ascontiguousarray(nib.load(file).get_fdata(dtype=np.float32).squeeze())


def read_pair(images: list[Path], labels: list[Path], landmarks: list[Path]) -> Pair:
    fixed, moving = map(voxels, images)
    spacing = np.array(nib.load(images[0]).header.get_zooms()[: fixed.ndim], float)
    label_maps = tuple(voxels(file).astype(int) for file in labels)
    points = tuple(pd.read_csv(file).to_numpy(float) for file in landmarks)
    return Pair(fixed, moving, spacing, label_maps or None, points or None)


def _names(folder: Path) -> list[str]:
    return sorted(file.name.split(".")[0] for file in folder.iterdir())


def supplied(dataset: str, cases: slice = slice(None)) -> dict[str, Pair]:
    folder = data_set(dataset)

    def both(suffix: str, name: str) -> list[Path]:
        sides = (folder / f"{side}{suffix}" for side in ("fixed", "moving"))
        return [file for side in sides for file in side.glob(f"{name}.*")]

    names = _names(folder / "fixed")[cases]
    return {n: read_pair(both("", n), both("_labels", n), both("_landmarks", n)) for n in names}


def heartbeats(dataset: str, cases: slice, fixed: str | None = None) -> dict[str, Pair]:
    """Unless a phase is named, systole is `fixed` in every other case, and diastole in the rest."""
    folder = data_set(dataset)
    pairs = {}
    for index, name in enumerate(_names(folder / "images")[cases]):
        fixed_phase = fixed or ("diastole" if index % 2 else "systole")
        phases = sorted(PHASE_SUFFIXES, key=lambda phase: phase != fixed_phase)
        suffixes = [PHASE_SUFFIXES[phase] for phase in phases]
        images = [folder / f"images{suffix}" / f"{name}.nii.gz" for suffix in suffixes]
        labels = [folder / f"labels{suffix}" / f"{name}.nii.gz" for suffix in suffixes]
        pairs[name] = read_pair(images, labels, [])
    return pairs


def sections(cases: slice = slice(None)) -> dict[str, Pair]:
    folder = data_set("histology-2d")
    pairs = {}
    for stains in list(combinations(STAINS, 2))[cases]:
        images = [folder / "images" / f"{stain}.nii.gz" for stain in stains]
        landmarks = [folder / "landmarks" / f"{stain}.csv" for stain in stains]
        pairs[" and ".join(stains)] = read_pair(images, [], landmarks)
    return pairs


def unit_scale(image: np.ndarray) -> np.ndarray:
    levels = levels_of(image, "an image")
    return np.float32((image - levels.dark) / (levels.bright - levels.dark))


def bright_at_one(image: np.ndarray) -> np.ndarray:
    return np.float32(image / levels_of(image, "an image").bright)


def other_contrast(image: np.ndarray) -> np.ndarray:
    """Simulated, of an image on the unit scale: dark tissue turns bright, but air stays dark."""
    return np.float32(np.interp(image, [0, 0.08, 0.2, 0.5, 0.8, 1.2], [0, 0.1, 1, 0.65, 0.3, 0.15]))


def _in_another_sequence(pair: Pair, seed: int) -> Pair:
    """Simulated: the moving image with dark blood, or with a nulled, scarred myocardium, in turn.
    It has its own shading and noise, and was taken in another breath-hold."""
    rng = np.random.default_rng(seed)
    image = unit_scale(pair.moving)
    fixed_labels, labels = pair.labels
    smooth = partial(unit_noise, rng, image.shape)
    if seed % 2:
        image = np.interp(image, [0, 0.1, 0.3, 0.55, 1], [0, 0.1, 0.7, 0.3, 0.1])
    else:
        image = np.interp(image, [0, 0.1, 0.25, 0.5, 1], [0.2, 0.4, 0.1, 0.6, 0.7])
        image += 0.6 * (image < 0.3) * (smooth(5) > 0.7)
    image = ndimage.gaussian_filter(image * np.exp(0.3 * smooth(12)), 0.8) + 0.06 * smooth(0.6)
    shift = rng.integers(-4, 5, image.ndim)
    moved = (ndimage.shift(one, shift, order=0, mode="mirror") for one in (np.abs(image), labels))
    image, labels = moved
    return replace(pair, moving=np.float32(image), labels=(fixed_labels, labels))


def _two_contrasts(dataset: str, patients: slice) -> dict[str, Pair]:
    pairs = heartbeats(dataset, patients).items()
    return {name: _in_another_sequence(pair, seed) for seed, (name, pair) in enumerate(pairs)}


def _hearts(dataset: str, patients: slice, fixed: str, held_out: bool) -> PairSet:
    return PairSet(partial(heartbeats, dataset, patients, fixed), "heart", held_out)


def _supplied(dataset: str, cases: slice, held_out: bool) -> PairSet:
    return PairSet(partial(supplied, dataset, cases), dataset.split("-")[0], held_out)


ALL = slice(None)
EVEN = slice(0, None, 2)
ODD = slice(1, None, 2)
REAL_SETS = {
    "retina A": _supplied("retina-centred-2d", slice(6), False),
    "echo A": _supplied("echo-2d", slice(0, None, 4), False),
    "acdc to systole A": _hearts("acdc-2d", slice(0, None, 4), "systole", False),
    "sunnybrook to diastole A": _hearts("sunnybrook-2d", EVEN, "diastole", False),
    "histology A": PairSet(partial(sections, slice(4)), "histology", False, needs_affine=True),
    "liver A": _supplied("liver-4dmri-3d", slice(2), False),
    "acdc volumes to systole A": _hearts("acdc-3d", EVEN, "systole", False),
    "simulated contrasts A": PairSet(
        partial(_two_contrasts, "acdc-2d", slice(2, None, 4)), "heart", False
    ),
    "simulated contrasts": PairSet(partial(_two_contrasts, "sunnybrook-2d", ODD), "heart", True),
    "retina": _supplied("retina-centred-2d", slice(6, None), True),
    "middlebury": _supplied("middlebury-2d", ALL, True),
    "echo": _supplied("echo-2d", ODD, True),
    "liver": _supplied("liver-4dmri-3d", slice(2, None), True),
    "histology": PairSet(partial(sections, slice(4, None)), "histology", True, needs_affine=True),
    "acdc to systole": _hearts("acdc-2d", ODD, "systole", True),
    "sunnybrook to systole": _hearts("sunnybrook-2d", ODD, "systole", True),
    "acdc to diastole": _hearts("acdc-2d", ODD, "diastole", True),
    "sunnybrook to diastole": _hearts("sunnybrook-2d", ODD, "diastole", True),
    "acdc volumes to diastole": _hearts("acdc-3d", ALL, "diastole", True),
}
SETS = sized_table(REAL_SETS, tiny=["retina A", "acdc to systole A", "acdc to systole"])
