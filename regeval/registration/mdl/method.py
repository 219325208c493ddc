"""Description length as a method of `register`."""

from pathlib import Path

import numpy as np

from regeval.core.grid import Grid
from regeval.engine.cache import cached_call
from regeval.engine.tasks import progress
from regeval.registration.masks import Aligned
from regeval.registration.mdl.codes import quantised
from regeval.registration.mdl.message import LEAST_JACOBIAN, GroupCode, Warper
from regeval.registration.mdl.sweeps import sweep
from regeval.warps.foreground import FOREGROUND
from regeval.warps.knots import WarpFamily, place_knots
from regeval.warps.resample import linear
from regeval.warps.unfold import unfolded
from regeval.warps.working import level_steps

N_KNOTS = {2: 400, 3: 300}
MOST_KNOTS = 1000
N_SWEEPS = 4  # at each stage
MOST_VOXELS = 2**17  # larger images are strided through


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
