"""Groupwise registration by minimum description length."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.partners import paired_with
from regeval.core.stacks import as_stack, grid_of, make_stack, on_grid_of, subjects_of
from regeval.engine.tasks import progress
from regeval.errors import InputError, check_choice, check_count
from regeval.io.convert import Images, to_stack
from regeval.registration.mdl.codes import quantised
from regeval.registration.mdl.message import KNOT_CODES, LEAST_JACOBIAN, PARTS, GroupCode
from regeval.registration.mdl.search import (
    Proposer,
    improve_image,
    realign_together,
    refine_reference,
)
from regeval.registration.mdl.sweeps import sweep
from regeval.warps.fields import make_fields
from regeval.warps.knots import ACCURACY, WarpFamily, place_knots

WARPS = ("spline", "translation")
SEARCHES = ("knots", "gradient")


def visits(
    family: WarpFamily, n_images: int, n_passes: int, seed: int
) -> list[tuple[np.ndarray, range]]:
    """For each pass: the images in a random order, and the knots in play."""
    rng = np.random.default_rng(seed)
    passes = []
    for n_knots in family.stages:
        passes += [(rng.permutation(n_images), range(n_knots)) for _ in range(n_passes)]
    return passes


def _visible(images: xr.DataArray, values: np.ndarray, masks: Images | None) -> np.ndarray:
    visible = np.isfinite(values)
    if masks is not None:
        stack = paired_with(as_stack(to_stack(masks, "masks"), "masks"), images, "masks")
        visible &= on_grid_of(stack, images).to_numpy() > 0
    return visible


class _History(NamedTuple):
    """The length after each accepted step; the length and reference after each visit."""

    step_lengths: list[float]
    visit_lengths: list[float]
    visit_references: list[np.ndarray]


def _shorten(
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


def _fit_dataset(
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


def fit_mdl(
    stack: Images,
    warps: str = "spline",
    reference: str = "mean",
    *,
    n_knots: int = 10,
    n_passes: int = 2,
    constrained: bool = False,
    masks: Images | None = None,
    refine: bool = False,
    seed: int = 0,
    knot_code: str = "flat",
    search: str = "knots",
) -> xr.Dataset:
    """Find the shortest description of roughly aligned images, and keep every part of it.

    L = L(reference) + L(warps) + sum over images of L(discrepancy), in nats

    For images that each lack a part, `fit_mdl(stack, "translation", "median").reference` is the
    union of their structures.

    Parameters
    ----------
    stack
        Images on one grid, 2D or 3D. Whole numbers that span at most 256 levels are coded
        exactly; other values are mapped linearly from the group's range onto 256 levels.
    warps
        "spline" or "translation".
    reference
        "mean", "median", or the name of a subject to hold fixed as the reference.
    n_knots
        The most knots of a spline. The first ten (twenty in 3D) go round the head, and the rest
        are added inside it in stages.
    n_passes
        Passes over the images at each stage.
    constrained
        Keep the Jacobian within [1/2, 2]. Otherwise it stays within [1/20, 20].
    masks
        One image a subject that is above zero where there are data. NaN voxels count as missing.
    refine
        Optimise the reference's own pixels at the end.
    seed
        Fixes the order in which each pass visits the images.
    knot_code
        How the knots' moves are sent: "flat" over the whole image, as in the paper; or "fitted",
        from coarse to fine under fitted distributions, which makes many knots affordable.
    search
        "knots" moves one knot of one image at a time, as in the paper. "gradient" proposes all of a
        spline's knots for all images at once, and is far faster for many. `register` takes that,
        with the fitted code.

    Returns
    -------
    xarray.Dataset
        `value` and `length` by `part`; `reference`, in the images' intensities; `fields` for
        `warp`; the message (`reference_levels`, `knots`, `moves`, `discrepancy`); `step_length`
        after each accepted step; and `iteration_length` and `iteration_reference` after each
        visit to an image, or by gradient after each pass.

    References
    ----------
    Twining, Marsland and Taylor, BMVC 2004, sections 3 and 4.
    """
    images = as_stack(to_stack(stack))
    grid = grid_of(images)
    subjects = subjects_of(images)
    check_choice("kind of warp", warps, WARPS)
    check_choice("reference", reference, ("mean", "median", *subjects))
    check_choice("knot code", knot_code, KNOT_CODES)
    check_choice("search", search, SEARCHES if warps == "spline" else SEARCHES[:1])
    n_knots = check_count("n_knots", n_knots, 1)
    n_passes = check_count("n_passes", n_passes, 0)
    if min(grid.shape) < 2:
        raise InputError(f"images of {grid.describe()} are too thin to warp")
    values = images.to_numpy()
    visible = _visible(images, values, masks)
    levels, offset, step = quantised(values)
    if warps == "spline":
        knots = place_knots(levels.mean(axis=0), n_knots)
    else:
        knots = np.empty((0, grid.ndim))
    family = WarpFamily(grid.shape, knots)
    average = reference if reference in ("mean", "median") else subjects.index(reference)
    least_jacobian = LEAST_JACOBIAN[bool(constrained)]
    code = GroupCode(levels, family, average, None, visible, least_jacobian, knot_code)
    if len(levels) == 1:
        n_passes = 0  # there is nothing to align it with
    passes = visits(family, len(levels), n_passes, check_count("seed", seed, 0))
    history = _shorten(code, passes, search == "gradient", refine)
    fit = _fit_dataset(code, history, grid, subjects, offset, step)
    return fit.assign_attrs(
        warps=warps,
        average=reference,
        offset=offset,
        level_step=step,
        seed=seed,
        knot_code=knot_code,
    )


def description_length(
    stack: Images, reference: str = "mean", *, masks: Images | None = None
) -> xr.Dataset:
    """The nats that it takes to send images as they lie: a reference, and each one's difference.

    Parameters
    ----------
    stack, reference, masks
        As for `fit_mdl`.

    Returns
    -------
    xarray.Dataset
        `value`, its `length` by `part`, and a `stderr` of zero.

    Examples
    --------
    >>> same = np.tile([[0, 0], [255, 255]], (3, 1, 1))
    >>> float(description_length(same).length.sel(part="discrepancy pixels"))
    0.0
    """
    fit = fit_mdl(stack, "translation", reference, n_passes=0, masks=masks)
    return fit[["value", "stderr", "length"]]
