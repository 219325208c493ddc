"""The force that raises the correlation of two images in a small window round each voxel."""

import numpy as np

from regeval.engine.jit import finite_kernel

RADIUS = 2
NOISE_VARIANCE = np.float32(0.005)  # in bright levels squared: fainter contrast hardly pulls
DIFFERENCE_WEIGHT = np.float32(1)  # plain difference pulls where a window is flat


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
    def __init__(self, fixed: np.ndarray, spacing: np.ndarray) -> None:
        self.fixed = fixed
        self.spacing = spacing
        self.fixed_means = [window_mean(fixed), window_mean(fixed * fixed)]

    def _means(self, moving: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        fixed = self.fixed
        of_moving = [moving, moving * moving, moving * fixed]
        if weights is None:
            return [*self.fixed_means, *map(window_mean, of_moving)]
        shares = np.maximum(window_mean(weights), np.float32(1e-6))
        return [window_mean(weights * term) / shares for term in (fixed, fixed * fixed, *of_moving)]

    def mean(self, moving: np.ndarray, weights: np.ndarray | None) -> float:
        """Over all windows, but for a factor if they have `weights`."""
        fixed_mean, fixed_square, moving_mean, moving_square, product = self._means(moving, None)
        fixed_variance = fixed_square - fixed_mean**2 + NOISE_VARIANCE
        moving_variance = moving_square - moving_mean**2 + NOISE_VARIANCE
        covariance = product - fixed_mean * moving_mean
        correlations = covariance / np.sqrt(fixed_variance * moving_variance)
        return float(np.mean(correlations if weights is None else weights * correlations))

    def force(self, moving: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        """One array for each axis: where each voxel should look in the moving image."""
        arrays = (self.fixed, moving, *self._means(moving, weights))
        pressure = _pressure(*(array.ravel() for array in arrays)).reshape(moving.shape)
        if weights is not None:
            pressure *= weights
        slopes = np.gradient(moving, *self.spacing.tolist())
        return [np.multiply(slope, pressure, out=slope) for slope in slopes]
