"""Groupwise registration by minimum description length."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.cache import cached_call
from regeval.engine.tasks import progress
from regeval.registration.mdl.codes import LEVELS, coded_length, quantised
from regeval.registration.mdl.descent import sweep
from regeval.registration.mdl.message import LEAST_JACOBIAN, PARTS, GroupCode, Warper
from regeval.registration.mdl.search import (
    Proposer,
    improve_image,
    realign_together,
    refine_reference,
)
from regeval.stack.grid import Grid
from regeval.stack.stacks import make_stack
from regeval.warps.fields import make_fields
from regeval.warps.foreground import FOREGROUND
from regeval.warps.jacobian import unfolded
from regeval.warps.resample import linear
from regeval.warps.splines import ACCURACY, WarpFamily, place_knots
from regeval.warps.working import Aligned, level_steps

MOST_ROUNDS = 6

N_KNOTS = {2: 400, 3: 300}
MOST_KNOTS = 1000
N_SWEEPS = 4  # at each stage
MOST_VOXELS = 2**17  # larger images are strided through


def visits(
    family: WarpFamily, n_images: int, n_passes: int, seed: int
) -> list[tuple[np.ndarray, range]]:
    """For each pass: the images in a random order, and the knots in play."""
    rng = np.random.default_rng(seed)
    passes = []
    for n_knots in family.stages:
        passes += [(rng.permutation(n_images), range(n_knots)) for _ in range(n_passes)]
    return passes


class _History(NamedTuple):
    """The length after each accepted step; the length and reference after each visit."""

    step_lengths: list[float]
    visit_lengths: list[float]
    visit_references: list[np.ndarray]


def shorten(
    code: GroupCode, passes: list[tuple[np.ndarray, range]], by_gradient: bool, refine: bool
) -> _History:
    proposer = Proposer(code)
    step_lengths = [code.length]
    visit_lengths = [code.length]
    visit_references = [code.reference]
    for order, in_play in progress(passes, "MDL passes"):
        step_lengths += [code.length for _ in realign_together(code, proposer)]
        each_image = (improve_image(code, proposer, index, in_play) for index in order)
        for visit in [sweep(code, len(in_play))] if by_gradient else each_image:
            step_lengths += [code.length for _ in visit]
            visit_lengths.append(code.length)
            visit_references.append(code.reference)
    if refine:
        step_lengths += [code.length for _ in refine_reference(code)]
    return _History(step_lengths, visit_lengths, visit_references)


def fit_dataset(
    code: GroupCode, history: _History, grid: Grid, subjects: list[str], offset: float, step: float
) -> xr.Dataset:
    """What `fit_mdl` returns. `offset` and `step` turn levels back into intensities."""
    discrepancy = make_stack(code.discrepancies.reshape(-1, *grid.shape), grid, subjects)
    dims = discrepancy.dims[1:]
    placement = discrepancy.attrs
    reference_levels = code.reference.reshape(grid.shape)
    intensities = [offset + step * levels for levels in history.visit_references]
    references = np.asarray(intensities, np.float32).reshape(-1, *grid.shape)
    variables: dict[str, Any] = {
        "value": ((), code.length, {"units": "nats"}),
        "stderr": 0.0,
        "length": ("part", code.parts, {"units": "nats"}),
        "reference": (dims, offset + step * reference_levels, placement),
        "fields": make_fields(code.fields(), grid, subjects),
        "reference_levels": (dims, reference_levels, placement),
        "knots": (("knot", "axis"), code.warper.family.knots),
        "moves": (("subject", "move", "axis"), code.moves, {"units": f"{ACCURACY} voxels"}),
        "discrepancy": discrepancy,
        "step_length": ("step", history.step_lengths),
        "iteration_length": ("iteration", history.visit_lengths),
        "iteration_reference": (("iteration", *dims), references, placement),
    }
    return xr.Dataset(variables, coords={"part": list(PARTS)})


def _difference_lengths(aligned: np.ndarray, reference: np.ndarray) -> np.ndarray:
    differences = np.rint(aligned - reference).astype(int)
    bins = differences.reshape(len(aligned), -1) + LEVELS
    counts = np.array([np.bincount(row, minlength=2 * LEVELS) for row in bins])
    return coded_length(counts)


def _first_assignment(aligned: np.ndarray, count: int) -> np.ndarray:
    """Groups round `count` images that are costly to code from one another."""
    between = np.array([_difference_lengths(aligned, image) for image in aligned])
    seeds = [int(between.sum(axis=1).argmax())]
    while len(seeds) < count:
        apart = between[seeds].min(axis=0)
        apart[seeds] = -1
        seeds.append(int(apart.argmax()))
    members = between[seeds].argmin(axis=0)
    members[seeds] = range(count)
    return members


def _assignment(aligned: np.ndarray, count: int) -> np.ndarray:
    """By turns, make each group's reference, and give each image the one that codes it shortest."""
    members = _first_assignment(aligned, count)
    for _ in range(MOST_ROUNDS):
        references = [np.median(aligned[members == group], axis=0) for group in range(count)]
        lengths = [_difference_lengths(aligned, reference) for reference in references]
        better = np.argmin(lengths, axis=0)
        if len(set(better)) < count:
            break
        members = better
    return pd.factorize(members)[0]


def _at_one_gain(images: np.ndarray, visible: np.ndarray | None) -> np.ndarray:
    """The code has no term for gain, so a warp would be bent to make up for it."""
    seen = images if visible is None else images * visible
    foregrounds = [image[image > FOREGROUND] for image in seen]
    medians = np.array([np.median(values) if values.size else 1 for values in foregrounds])
    return (images.T / medians).T


def _one_stage(
    *,
    images: np.ndarray,
    family: WarpFamily,
    average: str | int,
    moves: np.ndarray | None,
    n_knots: int,
    constrained: bool,
    visible: np.ndarray | None,
) -> np.ndarray:
    code = GroupCode(images, family, average, moves, visible, LEAST_JACOBIAN[constrained], "fitted")
    for _ in range(N_SWEEPS):
        if not list(sweep(code, n_knots)):
            break
    return code.moves


def register_mdl(
    images: list[Aligned],
    spacing: np.ndarray,
    stiffness: float,
    cache: Path | None,
    *,
    constrained: bool = False,
    average: str | int = "mean",
) -> list[np.ndarray]:
    """Each image's unfolded field to the mean, or to the image whose index `average` is.

    Stiffness sets the knots' spacing.
    """
    shape = images[0].image.shape
    ndim = len(shape)
    stride = np.ceil((images[0].image.size / MOST_VOXELS) ** (1 / ndim))
    steps = level_steps(shape, spacing, stride)
    small = [image.shrunk(steps) for image in images]
    masks = [image.mask > 0.5 for image in small if image.mask is not None]
    visible = np.array(masks) if masks else None
    values = _at_one_gain(np.array([image.image for image in small]), visible)
    levels, _, _ = quantised(values if visible is None else np.where(visible, values, np.nan))
    region = (levels if visible is None else visible).mean(axis=0)
    n_knots = int(np.clip(round(N_KNOTS[ndim] / stiffness**ndim), 4, MOST_KNOTS))
    family = WarpFamily(levels.shape[1:], place_knots(region, n_knots))
    group = {"images": levels, "visible": visible, "family": family}
    settings = {"average": average, "constrained": constrained}
    moves = None
    for in_play in progress(family.stages, "MDL stages"):
        moves = cached_call(cache, _one_stage, moves=moves, n_knots=in_play, **group, **settings)
    warper = Warper(family)
    fields = [warper.field(warper.displacement(row)) for row in np.asarray(moves)]
    points = Grid.unplaced(shape).indices() / np.float32(steps)
    return [unfolded(linear(field, points, extend=True) * steps) for field in fields]
