"""Groupwise registration by minimum description length, and the choice of how many references."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.cache import cached_call
from regeval.engine.tasks import progress
from regeval.registration.mdl.codes import LEVELS, coded_length, integer_length, quantised
from regeval.registration.mdl.message import AVERAGES, LEAST_JACOBIAN, PARTS, GroupCode, Warper
from regeval.registration.mdl.search import KnotSearch, refine_reference, sweep
from regeval.stack.grid import Grid
from regeval.stack.stacks import grid_of, make_stack, subjects_of, with_data
from regeval.warps.fields import make_fields
from regeval.warps.foreground import FOREGROUND
from regeval.warps.jacobian import unfolded
from regeval.warps.pull import warp
from regeval.warps.resample import linear
from regeval.warps.splines import ACCURACY, WarpFamily, place_knots
from regeval.warps.working import Aligned, level_steps

MOST_ROUNDS = 6  # of assigning images to references

# The settings of `register_mdl`.
N_KNOTS = {2: 400, 3: 300}
MOST_KNOTS = 1000
N_SWEEPS = 4  # at each stage
MOST_VOXELS = 2**17  # larger images are strided through


class MdlFit:
    """The description of a stack, and a record of how it was shortened.

    `reference` is "mean", "median" or a subject's name. With no knots, the warps are translations.
    """

    def __init__(
        self,
        images: xr.DataArray,
        in_masks: np.ndarray | bool,
        reference: str,
        n_knots: int,
        constrained: bool,
        knot_code: str,
    ) -> None:
        self.grid = grid_of(images)
        self.subjects = subjects_of(images)
        values = images.to_numpy()
        visible = np.isfinite(values) & in_masks
        levels, self.offset, self.level_step = quantised(values)
        if n_knots:
            knots = place_knots(levels.mean(axis=0), n_knots)
        else:
            knots = np.empty((0, self.grid.ndim))
        family = WarpFamily(self.grid.shape, knots)
        average = reference if reference in AVERAGES else self.subjects.index(reference)
        least_jacobian = LEAST_JACOBIAN[constrained]
        self.code = GroupCode(levels, family, average, None, visible, least_jacobian, knot_code)
        self.step_lengths = [self.code.length]
        self.visit_lengths = [self.code.length]
        self.visit_references = [self.code.reference]

    def _take(self, steps: Iterator[None]) -> None:
        """Run a search, and note the length after each step that it accepts."""
        self.step_lengths += [self.code.length for _ in steps]

    def shorten(self, n_passes: int, seed: int, *, by_gradient: bool, refine: bool) -> None:
        """At each stage of the knots, make `n_passes` over the images in a random order."""
        code = self.code
        search = KnotSearch(code)
        rng = np.random.default_rng(seed)
        if len(self.subjects) == 1:
            n_passes = 0  # there is nothing to align it with
        passes = np.repeat(code.warper.family.stages, n_passes).tolist()
        for n_knots in progress(passes, "MDL passes"):
            self._take(search.realign_together())
            order = rng.permutation(len(self.subjects))
            each_image = (search.improve_image(index, n_knots) for index in order)
            for visit in [sweep(code, n_knots)] if by_gradient else each_image:
                self._take(visit)
                self.visit_lengths.append(code.length)
                self.visit_references.append(code.reference)
        if refine:
            self._take(refine_reference(code))

    def dataset(self) -> xr.Dataset:
        """What `fit_mdl` returns."""
        code = self.code
        grid = self.grid
        discrepancy = make_stack(code.discrepancies.reshape(-1, *grid.shape), grid, self.subjects)
        dims = discrepancy.dims[1:]
        placement = discrepancy.attrs
        reference_levels = code.reference.reshape(grid.shape)
        intensities = [self.offset + self.level_step * levels for levels in self.visit_references]
        references = np.asarray(intensities, np.float32).reshape(-1, *grid.shape)
        fields = np.array([code.warper.field(pose.displacement) for pose in code.poses])
        variables: dict[str, Any] = {
            "value": ((), code.length, {"units": "nats"}),
            "stderr": 0.0,
            "length": ("part", code.parts, {"units": "nats"}),
            "reference": (dims, self.offset + self.level_step * reference_levels, placement),
            "fields": make_fields(fields, grid, self.subjects),
            "reference_levels": (dims, reference_levels, placement),
            "knots": (("knot", "axis"), code.warper.family.knots),
            "moves": (("subject", "move", "axis"), code.moves, {"units": f"{ACCURACY} voxels"}),
            "discrepancy": discrepancy,
            "step_length": ("step", self.step_lengths),
            "iteration_length": ("iteration", self.visit_lengths),
            "iteration_reference": (("iteration", *dims), references, placement),
        }
        attrs = {"offset": self.offset, "level_step": self.level_step}
        return xr.Dataset(variables, coords={"part": list(PARTS)}, attrs=attrs)


def _difference_lengths(aligned: np.ndarray, reference: np.ndarray) -> np.ndarray:
    differences = np.rint(aligned - reference).astype(int)
    bins = differences.reshape(len(aligned), -1) + LEVELS
    counts = np.array([np.bincount(row, minlength=2 * LEVELS) for row in bins])
    return coded_length(counts)


def _assignment(aligned: np.ndarray, count: int) -> np.ndarray:
    """By turns, make each group's reference, and give each image the one that codes it shortest."""
    # The first groups lie round `count` images that are costly to code from one another.
    between = np.array([_difference_lengths(aligned, image) for image in aligned])
    seeds = [int(between.sum(axis=1).argmax())]
    while len(seeds) < count:
        apart = between[seeds].min(axis=0)
        apart[seeds] = -1
        seeds.append(int(apart.argmax()))
    members = between[seeds].argmin(axis=0)
    members[seeds] = range(count)
    for _ in range(MOST_ROUNDS):
        references = [np.median(aligned[members == group], axis=0) for group in range(count)]
        lengths = [_difference_lengths(aligned, reference) for reference in references]
        better = np.argmin(lengths, axis=0)
        if len(set(better)) < count:
            break
        members = better
    return pd.factorize(members)[0]


def compare_reference_counts(
    images: xr.DataArray, most: int, describe: Callable[[xr.DataArray], xr.Dataset]
) -> xr.Dataset:
    """The length with each number of references up to `most`. `describe` fits one subgroup."""
    # One quantisation for all the subgroups, or their lengths could not be compared.
    levels, offset, step = quantised(images.to_numpy())
    images = with_data(images, levels)
    joint = describe(images)
    aligned = warp(images, joint.fields, interpolation="linear").to_numpy()
    rows = []
    for count in range(1, most + 1):
        members = _assignment(aligned, count)
        if count == 1:
            fits = [joint]
        else:
            fits = [describe(images[members == group]) for group in range(count)]
        overhead = float(integer_length(count)) + len(images) * np.log(count)
        references = xr.concat([offset + step * fit.reference for fit in fits], "group")
        row = {
            "length": overhead + sum(float(fit.value) for fit in fits),
            "assignment_length": overhead,
            "assignment": ("subject", members),
            "reference": references.assign_coords(group=range(count)),
        }
        coords = {"subject": images.subject.values, "n_references": count}
        rows.append(xr.Dataset(row, coords=coords))
    result = xr.concat(rows, "n_references", join="outer")
    return result.assign(best=int(result.length.idxmin()))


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
