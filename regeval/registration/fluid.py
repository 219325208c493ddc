"""Viscous-fluid registration, after Christensen, Rabbitt and Miller (1996).

The velocity v answers the force f as a slow, compressible fluid with drag does:

    v - l^2 (laplacian v + BULK grad div v) = f

which is solved in Fourier space. The flow is integrated until its Jacobian falls to one half.
Then the image is regridded from its source, and a new flow starts.
"""

import numpy as np
from scipy import fft

from regeval.core.grid import Grid
from regeval.measures.error.reference import LEAST_SIDE
from regeval.registration.block_matching import register_block_matching
from regeval.registration.local_correlation import LocalCorrelation
from regeval.registration.masks import Aligned, shared_weights
from regeval.warps.fields import endpoints
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.resample import linear
from regeval.warps.unfold import unfolded
from regeval.warps.working import level_steps

LEVELS = {2: ((4, 40), (2, 40), (1, 25)), 3: ((4, 30), (2, 30), (1, 15))}  # (stride, steps)
CHOICE_AT = 2  # the stride after which only the better start goes on
CLEARLY_BETTER = 1.03  # times the local correlation, for the second start to be kept
VISCOUS_LENGTH = 6.0  # l, in the voxels of each level
BULK = 0.3
LONGEST_STEP = 0.4  # voxels
SLOW = 0.02  # the speed below which steps shorten
REGRID_BELOW = 0.5
STEPS_BETWEEN_CHECKS = 3


class ViscousFluid:
    """Solves the equation of motion on one grid, whose `spacing` is relative to its finest."""

    def __init__(self, shape: tuple[int, ...], spacing: np.ndarray, length: float) -> None:
        self.shape = shape
        self.spacing = spacing
        self.padded = [fft.next_fast_len(size + 4, real=True) for size in shape]
        cycles = [*map(fft.fftfreq, self.padded[:-1]), fft.rfftfreq(self.padded[-1])]
        waves = [np.float32(2 * np.pi * c / h) for c, h in zip(cycles, spacing, strict=True)]
        self.waves = np.meshgrid(*waves, indexing="ij", sparse=True)
        viscous = length**2 * sum(wave**2 for wave in self.waves)
        self.response = 1 / (1 + viscous)
        self.compression = BULK * length**2 / (1 + (1 + BULK) * viscous)

    def velocity(self, force: list[np.ndarray]) -> np.ndarray:
        """The velocity (*shape, ndim), in voxels."""
        spectra = [fft.rfftn(part, self.padded) for part in force]
        lengthwise = self.compression * sum(map(np.multiply, self.waves, spectra))
        velocity = np.empty((*self.shape, len(force)), np.float32)
        for axis, spectrum in enumerate(spectra):
            spectrum -= self.waves[axis] * lengthwise
            spectrum *= self.response / np.float32(self.spacing[axis])
            part = fft.irfftn(spectrum, self.padded, overwrite_x=True)
            velocity[..., axis] = part[tuple(map(slice, self.shape))]
        return velocity


def _after(step: np.ndarray, field: np.ndarray) -> np.ndarray:
    return step + linear(field, endpoints(step), extend=True)


def _flow(
    fixed: Aligned, moving: Aligned, total: np.ndarray, fluid: ViscousFluid, n_steps: int
) -> np.ndarray:
    similarity = LocalCorrelation(fixed.image, fluid.spacing)
    flow = previous = None
    longest = LONGEST_STEP
    for step in range(1, n_steps + 1):
        if flow is None:
            warped = regridded = moving.pulled(total)
        else:
            warped = regridded.pulled(flow)
        force = similarity.force(warped.image, shared_weights(fixed.mask, warped.mask))
        velocity = fluid.velocity(force)
        fastest = np.sqrt(np.einsum("...i,...i", velocity, velocity).max())
        # A flow that turns back has overshot, so the steps shorten until it settles.
        overshot = previous is not None and np.vdot(velocity, previous) < 0
        longest = 0.7 * longest if overshot else min(1.3 * longest, LONGEST_STEP)
        velocity *= longest / max(fastest, SLOW)
        previous = velocity
        flow = velocity if flow is None else _after(velocity, flow)
        due = step % STEPS_BETWEEN_CHECKS == 0
        if step == n_steps or (due and least_corner_determinant(flow).min() < REGRID_BELOW):
            total = _after(flow, total)
            flow = None
    return unfolded(total)


def _on_level(
    total: np.ndarray, strides: np.ndarray, shape: tuple[int, ...], steps: np.ndarray
) -> np.ndarray:
    """A field on every `strides`-th voxel, brought onto every `steps`-th."""
    ratio = np.float32(steps / strides)
    return linear(total, Grid.unplaced(shape).indices() * ratio, extend=True) / ratio


def _best_match(fixed: Aligned, moving: Aligned, totals: list[np.ndarray]) -> np.ndarray:
    if len(totals) == 1:
        return totals[0]
    similarity = LocalCorrelation(fixed.image, np.ones(fixed.image.ndim))

    def match(total: np.ndarray) -> float:
        warped = moving.pulled(total)
        return similarity.mean(warped.image, shared_weights(fixed.mask, warped.mask))

    from_rest, started = totals
    return started if match(started) > CLEARLY_BETTER * match(from_rest) else from_rest


def register_fluid(
    *,
    fixed: Aligned,
    moving: Aligned,
    spacing: np.ndarray,
    stiffness: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The unfolded field that pulls `moving` onto `fixed`, which share a grid.

    The coarse levels flow from rest, and from any `start` too. That goes on if it matches better.
    """
    ndim = len(spacing)
    totals = [np.zeros((*[2] * ndim, ndim), np.float32)]
    totals += [] if start is None else [start]
    last_steps = np.ones(ndim)
    for factor, n_steps in LEVELS[ndim]:
        steps = level_steps(fixed.image.shape, spacing, factor)
        level = fixed.shrunk(steps), moving.shrunk(steps)
        shape = level[0].image.shape
        relative = spacing * steps / (spacing * steps).min()
        fluid = ViscousFluid(shape, relative, VISCOUS_LENGTH * stiffness)
        totals = [_on_level(total, last_steps, shape, steps) for total in totals]
        totals = [_flow(*level, total, fluid, n_steps) for total in totals]
        if factor == CHOICE_AT:
            totals = [_best_match(*level, totals)]
        last_steps = steps
    return totals[0]


def register_with_search(
    *, fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """Block matching gives the second start. It finds large moves, but it can go astray."""
    start = None
    if sorted(fixed.image.shape)[-2] >= LEAST_SIDE:
        start = register_block_matching(
            fixed=fixed, moving=moving, spacing=spacing, stiffness=max(stiffness, 1)
        )
    return register_fluid(
        fixed=fixed, moving=moving, spacing=spacing, stiffness=stiffness, start=start
    )
