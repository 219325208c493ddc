"""Viscous-fluid registration, after Christensen, Rabbitt and Miller (1996), and block matching.

The velocity v answers the force f as a slow, compressible fluid with drag does:

    v - l^2 (laplacian v + BULK grad div v) = f

which is solved in Fourier space. The flow is integrated until its Jacobian falls to one half.
Then the image is regridded from its source, and a new flow starts. The force comes from local
correlation. Block matching is a method by itself, and also gives the fluid a second start.
"""

import numpy as np
from scipy import fft

from regeval.engine.jit import finite_kernel
from regeval.matching.matcher import Matcher
from regeval.matching.pyramid import Apertures, UnitImage, build_pyramid, nominal, voxel_sizes
from regeval.matching.search import LEAST_SIDE, search
from regeval.stack.grid import Grid
from regeval.warps.fields import endpoints
from regeval.warps.jacobian import least_corner_determinant, unfolded
from regeval.warps.resample import linear
from regeval.warps.working import Aligned, level_steps, rescaled, shared_weights

# The local correlation.
RADIUS = 2  # of its window, in voxels
NOISE_VARIANCE = np.float32(0.005)  # in bright levels squared: fainter contrast hardly pulls
DIFFERENCE_WEIGHT = np.float32(1)  # plain difference pulls where a window is flat

# The flow.
LEVELS = {2: ((4, 40), (2, 40), (1, 25)), 3: ((4, 30), (2, 30), (1, 15))}  # (stride, steps)
CHOICE_AT = 2  # the stride after which only the better start goes on
CLEARLY_BETTER = 1.03  # times the local correlation, for the second start to be kept
VISCOUS_LENGTH = 6.0  # l, in the voxels of each level
BULK = 0.3
LONGEST_STEP = 0.4  # voxels
SLOW = 0.02  # the speed below which steps shorten
REGRID_BELOW = 0.5
STEPS_BETWEEN_CHECKS = 3


@finite_kernel
def _box_rows(rows: np.ndarray, out: np.ndarray) -> None:
    """The mean over a window along the middle axis of (before, axis, after)."""
    size, share = rows.shape[1], np.float32(1 / (2 * RADIUS + 1))
    for a in range(rows.shape[0]):
        for i in range(size):
            target = out[a, i]
            target[:] = 0
            for offset in range(-RADIUS, RADIUS + 1):
                row = rows[a, min(max(i + offset, 0), size - 1)]
                for c in range(len(row)):
                    target[c] += share * row[c]


@finite_kernel
def _box_last(rows: np.ndarray, out: np.ndarray) -> None:
    size, share = rows.shape[1], np.float32(1 / (2 * RADIUS + 1))
    padded = np.empty(size + 2 * RADIUS, np.float32)
    for a in range(len(rows)):
        padded[:RADIUS], padded[size + RADIUS :] = rows[a, 0], rows[a, size - 1]
        for i in range(size):
            padded[i + RADIUS] = rows[a, i]
        for i in range(size):
            total = np.float32(0)
            for offset in range(2 * RADIUS + 1):
                total += padded[i + offset]
            out[a, i] = share * total


def window_mean(image: np.ndarray) -> np.ndarray:
    """As `scipy.ndimage.uniform_filter` with mode "nearest", several times faster."""
    out = np.empty_like(image)
    spare = np.empty_like(image)
    _box_last(image.reshape(-1, image.shape[-1]), out.reshape(-1, image.shape[-1]))
    for axis in range(image.ndim - 1):
        view = (int(np.prod(image.shape[:axis])), image.shape[axis], -1)
        _box_rows(out.reshape(view), spare.reshape(view))
        out, spare = spare, out
    return out


@finite_kernel
def _pressure(
    fixed: np.ndarray,
    moving: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_square: np.ndarray,
    moving_mean: np.ndarray,
    moving_square: np.ndarray,
    product: np.ndarray,
) -> np.ndarray:
    """How much a brighter moving voxel would raise its window's squared correlation."""
    out = np.empty_like(fixed)
    for i in range(len(out)):
        fixed_variance = fixed_square[i] - fixed_mean[i] ** 2 + NOISE_VARIANCE
        moving_variance = moving_square[i] - moving_mean[i] ** 2 + NOISE_VARIANCE
        covariance = max(product[i] - fixed_mean[i] * moving_mean[i], np.float32(0))
        # With the noise in both terms, the slope is 1 and the force 0 where the images match.
        slope = (covariance + NOISE_VARIANCE) / moving_variance
        residual = fixed[i] - fixed_mean[i] - slope * (moving[i] - moving_mean[i])
        trust = covariance / (moving_variance * fixed_variance)
        out[i] = trust * residual + DIFFERENCE_WEIGHT * (fixed[i] - moving[i])
    return out


class LocalCorrelation:
    """Between one fixed image and any warped one, in windows that their masks weight."""

    def __init__(self, fixed: Aligned) -> None:
        self.fixed, self.mask = fixed
        self.fixed_means = [window_mean(self.fixed), window_mean(self.fixed * self.fixed)]

    def _means(self, moving: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        fixed = self.fixed
        of_moving = [moving, moving * moving, moving * fixed]
        if weights is None:
            return [*self.fixed_means, *map(window_mean, of_moving)]
        shares = np.maximum(window_mean(weights), np.float32(1e-6))
        return [window_mean(weights * term) / shares for term in (fixed, fixed * fixed, *of_moving)]

    def mean(self, warped: Aligned) -> float:
        """Over all windows, but for a factor if there are masks."""
        means = self._means(warped.image, None)
        fixed_mean, fixed_square, moving_mean, moving_square, product = means
        fixed_variance = fixed_square - fixed_mean**2 + NOISE_VARIANCE
        moving_variance = moving_square - moving_mean**2 + NOISE_VARIANCE
        covariance = product - fixed_mean * moving_mean
        correlations = covariance / np.sqrt(fixed_variance * moving_variance)
        weights = shared_weights(self.mask, warped.mask)
        return float(np.mean(correlations if weights is None else weights * correlations))

    def force(self, warped: Aligned, spacing: np.ndarray) -> list[np.ndarray]:
        """One array for each axis: where each voxel should look in the moving image."""
        weights = shared_weights(self.mask, warped.mask)
        arrays = (self.fixed, warped.image, *self._means(warped.image, weights))
        pressure = _pressure(*(array.ravel() for array in arrays)).reshape(self.fixed.shape)
        if weights is not None:
            pressure *= weights
        slopes = np.gradient(warped.image, *spacing.tolist())
        return [np.multiply(slope, pressure, out=slope) for slope in slopes]


def register_block_matching(
    fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """The unfolded field that pulls `moving` onto `fixed`, which share a grid."""
    identity = np.eye(len(spacing) + 1)
    first, second = (
        UnitImage(image, np.ones_like(image) if mask is None else mask, nominal(spacing))
        for image, mask in (fixed, moving)
    )
    images = Apertures(first, second, identity).removed(is_strict=False)
    sizes = voxel_sizes(first.values.shape, first.spacing)
    fixed_levels, moving_levels = (build_pyramid(image, sizes) for image in images)
    found = search(Matcher(fixed_levels, moving_levels, identity, stiffness=stiffness), identity)
    indices = Grid.unplaced(fixed.image.shape).indices()
    return unfolded(found.warp(indices) - indices)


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
    similarity = LocalCorrelation(fixed)
    flow = previous = None
    longest = LONGEST_STEP
    for step in range(1, n_steps + 1):
        if flow is None:
            warped = regridded = moving.pulled(total)
        else:
            warped = regridded.pulled(flow)
        force = similarity.force(warped, fluid.spacing)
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


def _better_match(fixed: Aligned, moving: Aligned, totals: list[np.ndarray]) -> np.ndarray:
    """Of the field that flowed from rest, and the one that had a start."""
    similarity = LocalCorrelation(fixed)
    from_rest, started = (similarity.mean(moving.pulled(total)) for total in totals)
    return totals[1] if started > CLEARLY_BETTER * from_rest else totals[0]


def register_fluid(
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
        ratio = np.asarray(steps / last_steps, np.float32)
        totals = [rescaled(total, ratio, shape) for total in totals]
        totals = [_flow(*level, total, fluid, n_steps) for total in totals]
        if factor == CHOICE_AT and start is not None:
            totals = [_better_match(*level, totals)]
        last_steps = steps
    return totals[0]


def register_with_search(
    fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """Block matching gives the second start. It finds large moves, but it can go astray."""
    start = None
    if sorted(fixed.image.shape)[-2] >= LEAST_SIDE:
        start = register_block_matching(fixed, moving, spacing, max(stiffness, 1))
    return register_fluid(fixed, moving, spacing, stiffness, start)
