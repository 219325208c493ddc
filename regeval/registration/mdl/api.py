"""Groupwise registration by minimum description length."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.names import paired_with
from regeval.core.stacks import StackLike, as_stack, grid_of, make_stack, on_grid_of, subjects_of
from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, progress
from regeval.errors import InputError, check_choice, check_count
from regeval.registration.mdl.codes import quantised
from regeval.registration.mdl.message import PARTS, GroupCode, Warper
from regeval.registration.mdl.search import (
    Proposer,
    improve_image,
    realign_together,
    refine_reference,
)
from regeval.warps.fields import make_fields
from regeval.warps.knots import ACCURACY, WarpFamily, place_knots
from regeval.warps.resample import linear
from regeval.warps.smoothing import shrunk
from regeval.warps.unfold import unfolded
from regeval.warps.working import level_steps

WARPS = ("spline", "translation")
LEAST_JACOBIAN = {False: 0.05, True: 0.5}  # by whether it is constrained; the most is its inverse
REGISTER_KNOTS, REGISTER_PASSES = {2: 300, 3: 150}, 4
MOST_VOXELS = 2**17  # `register` strides through larger images


def visits(
    family: WarpFamily, n_images: int, n_passes: int, seed: int
) -> list[tuple[np.ndarray, range]]:
    """For each pass: the images in a random order, and the knots in play."""
    rng = np.random.default_rng(seed)
    return [
        (rng.permutation(n_images), range(stop)) for stop in family.stages for _ in range(n_passes)
    ]


def _one_pass(
    *,
    images: np.ndarray,
    family: WarpFamily,
    moves: np.ndarray | None,
    order: np.ndarray,
    knots: range,
    constrained: bool,
) -> np.ndarray:
    code = GroupCode(images, family, moves=moves, least_jacobian=LEAST_JACOBIAN[constrained])
    proposer = Proposer(code)
    for index in order:
        for _ in improve_image(code, proposer, index, knots):
            pass
    return code.moves


def register_mdl(
    images: list[np.ndarray],
    spacing: np.ndarray,
    stiffness: float,
    cache: Path | None,
    *,
    constrained: bool,
) -> list[np.ndarray]:
    """Each image's unfolded field to the mean reference. Stiffness sets the knots' spacing."""
    shape, ndim = images[0].shape, images[0].ndim
    steps = level_steps(shape, spacing, np.ceil((images[0].size / MOST_VOXELS) ** (1 / ndim)))
    levels = quantised(np.array([shrunk(image, steps) for image in images]))[0]
    n_knots = int(np.clip(round(REGISTER_KNOTS[ndim] / stiffness**ndim), 4, 1000))
    family = WarpFamily(levels.shape[1:], place_knots(levels.mean(axis=0), n_knots))
    moves, settings = None, {"images": levels, "family": family, "constrained": constrained}
    for order, knots in progress(visits(family, len(images), REGISTER_PASSES, 0), "MDL passes"):
        (moves,) = compute(
            [cached_task(cache, _one_pass, moves=moves, order=order, knots=knots, **settings)]
        )
    warper, points = Warper(family), Grid.unplaced(shape).indices() / np.float32(steps)
    fields = [warper.field(warper.displacement(own)) for own in np.asarray(moves)]
    return [unfolded(linear(field, points, extend=True) * steps) for field in fields]


def _visible(images: xr.DataArray, values: np.ndarray, masks: StackLike | None) -> np.ndarray:
    visible = np.isfinite(values)
    if masks is not None:
        visible &= (
            on_grid_of(paired_with(as_stack(masks, "masks"), images, "masks"), images).to_numpy()
            > 0
        )
    return visible


def fit_mdl(
    stack: StackLike,
    warps: str = "spline",
    reference: str = "mean",
    *,
    n_knots: int = 10,
    n_passes: int = 2,
    constrained: bool = False,
    masks: StackLike | None = None,
    refine: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Find the shortest description of roughly aligned images, and keep every part of it.

    L = L(reference) + L(warps) + sum over images of L(discrepancy), in nats

    For images that each lack a part, `fit_mdl(stack, "translation", "median").reference` is the
    union of their structures.

    Parameters
    ----------
    stack
        Images on one grid, 2D or 3D. Whole numbers from 0 to 255 are coded as they are; other
        values are mapped linearly from the group's range onto those levels.
    warps
        "spline" or "translation".
    reference
        "mean", "median", or the name of a subject to hold fixed as the reference.
    n_knots
        The spline's knots. The first ten (twenty in 3D) go round the head, and the rest are
        added inside it in stages.
    n_passes
        Passes over the images at each stage.
    constrained
        Keep the Jacobian within [1/2, 2]. Otherwise it stays within [1/20, 20].
    masks
        One image a subject that is non-zero where there are data. NaN voxels count as missing.
    refine
        Optimise the reference's own pixels at the end.

    Returns
    -------
    xarray.Dataset
        `value` and `length` by `part`; `reference`, in the images' intensities; `fields` for
        `warp`; the message (`reference_levels`, `knots`, `moves`, `discrepancy`); `step_length`
        after each accepted step; and `iteration_length` and `iteration_reference` after each
        visit to an image.

    References
    ----------
    Twining, Marsland and Taylor, BMVC 2004, sections 3 and 4.
    """
    images = as_stack(stack)
    grid, subjects = grid_of(images), subjects_of(images)
    check_choice("kind of warp", warps, WARPS)
    check_choice("reference", reference, ("mean", "median", *subjects))
    n_knots, n_passes = check_count("n_knots", n_knots, 1), check_count("n_passes", n_passes, 0)
    if min(grid.shape) < 2:
        raise InputError(f"images of {grid.describe()} are too thin to warp")
    values = images.to_numpy()
    visible = _visible(images, values, masks)
    levels, offset, step = quantised(values)
    knots = (
        place_knots(levels.mean(axis=0), n_knots) if warps == "spline" else np.empty((0, grid.ndim))
    )
    family = WarpFamily(grid.shape, knots)
    average = reference if reference in ("mean", "median") else subjects.index(reference)
    code = GroupCode(
        levels, family, average, visible=visible, least_jacobian=LEAST_JACOBIAN[bool(constrained)]
    )
    proposer, lengths, iterations = Proposer(code), [code.length], [(code.length, code.reference)]
    passes = visits(
        family, len(levels), n_passes if len(levels) > 1 else 0, check_count("seed", seed, 0)
    )
    for order, in_play in progress(passes, "MDL passes"):
        lengths += [code.length for _ in realign_together(code, proposer)]
        for index in order:
            lengths += [code.length for _ in improve_image(code, proposer, index, in_play)]
            iterations.append((code.length, code.reference))
    if refine:
        lengths += [code.length for _ in refine_reference(code)]
    frame = make_stack(code.discrepancies.reshape(levels.shape), grid, subjects)
    dims, placement = frame.dims[1:], frame.attrs
    history = np.asarray([offset + step * found for _, found in iterations], np.float32).reshape(
        -1, *grid.shape
    )
    variables: dict[str, Any] = {
        "value": ((), code.length, {"units": "nats"}),
        "stderr": 0.0,
        "length": ("part", code.parts, {"units": "nats"}),
        "reference": (dims, offset + step * code.reference.reshape(grid.shape), placement),
        "fields": make_fields(code.fields(), grid, subjects),
        "reference_levels": (dims, code.reference.reshape(grid.shape), placement),
        "knots": (("knot", "axis"), knots),
        "moves": (("subject", "move", "axis"), code.moves, {"units": f"{ACCURACY} voxels"}),
        "discrepancy": frame,
        "step_length": ("step", lengths),
        "iteration_length": ("iteration", [length for length, _ in iterations]),
        "iteration_reference": (("iteration", *dims), history, placement),
    }
    attrs = {
        "warps": warps,
        "average": reference,
        "offset": offset,
        "level_step": step,
        "seed": seed,
    }
    return xr.Dataset(variables, coords={"part": list(PARTS)}, attrs=attrs)


def description_length(
    stack: StackLike, reference: str = "mean", *, masks: StackLike | None = None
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
    return fit_mdl(stack, "translation", reference, n_passes=0, masks=masks)[
        ["value", "stderr", "length"]
    ]
