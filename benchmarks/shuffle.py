"""Shuffle distances from 36 slices to 1,000 samples, against NumPy over shifted slices."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from common import THREADS, real_data, report, seconds

import regeval
from regeval.measures.appearance import shuffle_scores

RADIUS = 2.1


def with_numpy(training: np.ndarray, sample: np.ndarray) -> list[float]:
    """One image at a time and in place, which is NumPy's fastest way."""
    padded, (rows, columns) = np.pad(sample, 2, constant_values=np.inf), sample.shape
    offsets = [(i, j) for i in range(5) for j in range(5) if np.hypot(i - 2, j - 2) < RADIUS]
    shifted = [padded[i : i + rows, j : j + columns].copy() for i, j in offsets]
    distances, difference = [], np.empty_like(sample)
    for image in training:
        least = np.full_like(sample, np.inf)
        for other in shifted:
            np.abs(np.subtract(image, other, out=difference), out=difference)
            np.minimum(least, difference, out=least)
        distances.append(least.mean())
    return distances


def main() -> None:
    images = regeval.open_stack(real_data("oasis-2d") / "*" / "slice_norm.nii.gz")[:36]
    model = regeval.AppearanceModel(images, regeval.register(images, "groupwise"), n_modes=15)
    training, samples = model.images.to_numpy(), model.sample(1000, np.random.default_rng(0))
    work, rows = partial(with_numpy, training), []
    with ThreadPoolExecutor(THREADS) as pool:
        peer = min(
            seconds(lambda m=m: rows.append(list(m(work, samples))), 1) for m in (map, pool.map)
        )
    peer_name = "NumPy (the faster of one thread and two)"

    def scores(radii: list[float]) -> float:
        return float(
            shuffle_scores(training, lambda s: samples[s.start : s.stop], 1000, radii).specificity[
                -1
            ]
        )

    report("nearest neighbours", seconds(lambda: scores([RADIUS])), peer_name, peer)
    matrix = seconds(lambda: regeval.shuffle_distance(training, samples, RADIUS).compute())
    report("whole matrix", matrix, peer_name, peer)
    print(
        f"specificity: regeval {scores([RADIUS]):.6f}, NumPy {np.min(rows[0], axis=1).mean():.6f}"
    )
    rng = np.random.default_rng(0)
    noisy = [
        stack + 0.02 * rng.standard_normal(stack.shape, np.float32) for stack in (training, samples)
    ]
    matrix = seconds(lambda: regeval.shuffle_distance(*noisy, RADIUS).compute())
    report("whole matrix, with noise in the background", matrix, peer_name, peer)
    radii = [1, 1.5, 2.1, 2.9, 3.7]
    apart = sum(seconds(lambda r=r: scores([r]), 2) for r in radii)
    report("five radii together", seconds(lambda: scores(radii), 2), "one by one", apart)


if __name__ == "__main__":
    main()
