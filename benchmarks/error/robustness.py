"""The error estimate on simulated variations of the design pairs, and on unrelated images."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from benchmarks.error.accuracy import accuracy, score_pair
from benchmarks.error.sets import SETS
from benchmarks.shared.contenders import STIFF, available
from benchmarks.shared.experiments import require_registered, workers
from benchmarks.shared.pairs import Pair, other_contrast, unit_scale
from benchmarks.shared.settings import sized
from benchmarks.shared.tables import print_table
from regeval.scores.error import ErrorEstimator
from regeval.stack.grid import Grid
from regeval.warps.resample import linear

Fields = dict[str, np.ndarray]
CASES = sized(
    {"retina centred": ("eye027", "eye052", "eye067"), "brain slices": ("1", "2")},
    tiny={"retina": ("2",)},
)
TO_ANOTHER_EYE = sized(5, tiny=1)  # places in the list of retinas
METHODS = [*available("none", "ANTsPy defaults", STIFF, "demons 0.5"), "perturbed"]


def _filtered(pair: Pair, fields: Fields, *, change: Callable) -> tuple[Pair, Fields]:
    return replace(pair, fixed=change(pair.fixed, 0), moving=change(pair.moving, 1)), fields


def _noisy(image: np.ndarray, side: int) -> np.ndarray:
    return unit_scale(image) + np.random.default_rng(side).normal(0, 0.06, image.shape)


def _blurred(image: np.ndarray, side: int) -> np.ndarray:
    return ndimage.gaussian_filter(image, 2.5 * side)


def _in_other_contrast(image: np.ndarray, side: int) -> np.ndarray:
    return other_contrast(unit_scale(image)) if side else image


def _zoomed(pair: Pair, fields: Fields, *, zoom: float) -> tuple[Pair, Fields]:
    shape = tuple(int((size - 1) * zoom) + 1 for size in pair.fixed.shape)
    places = Grid.unplaced(shape).indices() / zoom
    width = 0.4 / zoom if zoom < 1 else 0
    images = (
        linear(ndimage.gaussian_filter(one, width), places) for one in (pair.fixed, pair.moving)
    )
    landmarks = tuple(points * zoom for points in pair.landmarks)
    fields = {name: zoom * linear(field, places) for name, field in fields.items()}
    return Pair(*images, pair.spacing / zoom, landmarks=landmarks), fields


def _offset(pair: Pair, fields: Fields) -> tuple[Pair, Fields]:
    """Windows a fifth of the image apart. Every field but the identity bridges that."""
    offset = np.array([len(pair.fixed) // 5, 0])
    fixed, moving = pair.landmarks
    is_kept = fixed[:, 0] >= offset[0]
    landmarks = fixed[is_kept] - offset, moving[is_kept]
    fields = {name: one[offset[0] :] + offset * one.any() for name, one in fields.items()}
    images = pair.fixed[offset[0] :], pair.moving[: -offset[0]]
    return Pair(*images, pair.spacing, landmarks=landmarks), fields


VARIATIONS = {
    "as supplied": lambda pair, fields: (pair, fields),
    "noise of 6%": partial(_filtered, change=_noisy),
    "one image blurred": partial(_filtered, change=_blurred),
    "another contrast": partial(_filtered, change=_in_other_contrast),
    "half size": partial(_zoomed, zoom=0.5),
    "three times the size": partial(_zoomed, zoom=3),
    "cropped and offset": _offset,
}


def _score(variation: str, folder: Path) -> pd.Series:
    rows = []
    for set_name, names in CASES.items():
        pairs = SETS[set_name].load()
        for name in names:
            file = folder / set_name / f"{name}.npz"
            require_registered(file)
            stored = np.load(file)
            fields = {method: stored[method] for method in METHODS}
            rows += score_pair(*VARIATIONS[variation](pairs[name], fields))
    return accuracy(pd.DataFrame(rows))


def _declined_between_eyes() -> list[bool]:
    pairs = list(SETS["retina"].load().values())
    declined = []
    others = pairs[TO_ANOTHER_EYE:] + pairs[:TO_ANOTHER_EYE]
    for first, second in zip(pairs, others, strict=True):
        grids = first.grid, second.grid
        estimator = ErrorEstimator(first.fixed, grids[0], second.moving, grids[1])
        declined.append(bool(estimator.estimate(np.zeros((*grids[0].shape, 2))).reason))
    return declined


def run(options: argparse.Namespace) -> None:
    with workers() as pool:
        figures = pool.map(partial(_score, folder=options.folder), VARIATIONS)
        table = pd.DataFrame(list(figures), index=list(VARIATIONS))
    print_table("Variations", table)
    declined = _declined_between_eyes()
    print(f"No match is reported for {sum(declined)} of {len(declined)} pairs of different eyes.")
