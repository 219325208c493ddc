"""The pairs of the pairs' benchmark: real fixed and moving images, with labels or landmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import real_data

import regeval

PHASES = {"diastole": ("images", "labels"), "systole": ("images_es", "labels_es")}
STAINS = ("He", "CD31", "Cc10", "Ki67", "proSPC")


@dataclass(frozen=True)
class Side:
    """One image of a pair. Its landmarks are indices."""

    image: xr.DataArray
    labels: xr.DataArray | None = None
    landmarks: np.ndarray | None = None


Pairs = dict[str, tuple[Side, Side]]  # by name: the fixed side, and the moving one


@dataclass(frozen=True)
class PairSet:
    """The sets that are not `held_out` served to choose the score's form and constants."""

    load: Callable[[], Pairs]
    held_out: bool
    needs_affine: bool = False


def _phase(folder: Path, phase: str, name: str) -> Side:
    images, labels = (folder / part / name for part in PHASES[phase])
    return Side(regeval.open_stack(images), regeval.open_labels(labels))


def _heartbeats(dataset: str, patients: slice, fixed: str) -> Pairs:
    folder = real_data(dataset)
    (moving,) = set(PHASES) - {fixed}
    names = sorted(file.name for file in (folder / "images").iterdir())[patients]
    return {
        name.split(".")[0]: (_phase(folder, fixed, name), _phase(folder, moving, name))
        for name in names
    }


def _section(stain: str) -> Side:
    folder = real_data("histology-2d")
    landmarks = pd.read_csv(folder / "landmarks" / f"{stain}.csv").to_numpy()
    return Side(regeval.open_stack(folder / "images" / f"{stain}.nii.gz"), landmarks=landmarks)


def _sections(chosen: slice) -> Pairs:
    pairs = list(combinations(STAINS, 2))[chosen]
    return {f"{moving} to {fixed}": (_section(fixed), _section(moving)) for fixed, moving in pairs}


def _hearts(dataset: str, patients: slice, fixed: str, held_out: bool) -> PairSet:
    return PairSet(partial(_heartbeats, dataset, patients, fixed), held_out)


EVEN = slice(0, None, 2)
ODD = slice(1, None, 2)
SETS = {
    "acdc to systole A": _hearts("acdc-2d", slice(0, None, 4), "systole", False),
    "sunnybrook to systole A": _hearts("sunnybrook-2d", EVEN, "systole", False),
    "acdc to diastole A": _hearts("acdc-2d", slice(2, None, 4), "diastole", False),
    "sunnybrook to diastole A": _hearts("sunnybrook-2d", EVEN, "diastole", False),
    "acdc volumes to systole A": _hearts("acdc-3d", slice(None), "systole", False),
    "histology A": PairSet(partial(_sections, slice(4)), False, needs_affine=True),
    "acdc to systole": _hearts("acdc-2d", ODD, "systole", True),
    "sunnybrook to systole": _hearts("sunnybrook-2d", ODD, "systole", True),
    "acdc to diastole": _hearts("acdc-2d", ODD, "diastole", True),
    "sunnybrook to diastole": _hearts("sunnybrook-2d", ODD, "diastole", True),
    "histology": PairSet(partial(_sections, slice(4, None)), True, needs_affine=True),
    "acdc volumes to diastole": _hearts("acdc-3d", slice(None), "diastole", True),
}
