"""Shuffle distances from 36 slices to 1,000 samples, against NumPy over shifted slices."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import regeval
from benchmarks.shared.data import data_set
from benchmarks.shared.settings import THREADS, sized
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import seconds, timed

RADIUS = 2.1
RADII = [1, 1.5, 2.1, 2.9, 3.7]
N_SUBJECTS = sized(36, tiny=4)
N_SAMPLES = sized(1000, tiny=20)
N_MODES = sized(15, tiny=3)
PEER = "NumPy (the faster of one thread and two)"


def with_numpy(training: np.ndarray, sample: np.ndarray) -> list[float]:
    """One image at a time and in place, which is NumPy's fastest way."""
    rows, columns = sample.shape
    padded = np.pad(sample, 2, constant_values=np.inf)
    offsets = [(i, j) for i in range(5) for j in range(5) if np.hypot(i - 2, j - 2) < RADIUS]
    shifted = [padded[i : i + rows, j : j + columns].copy() for i, j in offsets]
    distances = []
    difference = np.empty_like(sample)
    for image in training:
        least = np.full_like(sample, np.inf)
        for other in shifted:
            np.abs(np.subtract(image, other, out=difference), out=difference)
            np.minimum(least, difference, out=least)
        distances.append(least.mean())
    return distances


def _time_numpy(training: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, float]:
    """The distances (samples, training), and their seconds."""
    work = partial(with_numpy, training)
    rows, on_one_thread = timed(lambda: list(map(work, samples)))
    with ThreadPoolExecutor(THREADS) as pool:
        _, on_two = timed(lambda: list(pool.map(work, samples)))
    return np.array(rows), min(on_one_thread, on_two)


def _time_matrix(training: np.ndarray, samples: np.ndarray, plain: np.ndarray, peer: float) -> None:
    def matrix(*stacks: np.ndarray) -> np.ndarray:
        return regeval.shuffle_distance(*stacks, RADIUS).to_numpy()

    print_times("whole matrix", seconds(lambda: matrix(training, samples)), PEER, peer)
    print(
        f"mean distance: regeval {matrix(training, samples).mean():.6f}, NumPy {plain.mean():.6f}"
    )
    rng = np.random.default_rng(0)
    noisy = [
        stack + 0.02 * rng.standard_normal(stack.shape, np.float32) for stack in (training, samples)
    ]
    ours = seconds(lambda: matrix(*noisy))
    print_times("whole matrix, with noise in the background", ours, PEER, peer)


def _time_search(training: np.ndarray, samples: np.ndarray, plain: np.ndarray, peer: float) -> None:
    # No public function searches among samples that are already made. The import is here so that
    # --matrix-only works with any version of regeval.
    from regeval.models.appearance import shuffle_scores

    def draw(numbers: range) -> np.ndarray:
        return samples[numbers.start : numbers.stop]

    def specificity(radii: list[float]) -> float:
        return float(shuffle_scores(training, draw, len(samples), radii).specificity[-1])

    print_times("nearest neighbours", seconds(partial(specificity, [RADIUS])), PEER, peer)
    print(f"specificity: regeval {specificity([RADIUS]):.6f}, NumPy {plain.min(axis=1).mean():.6f}")
    apart = sum(seconds(partial(specificity, [radius]), 2) for radius in RADII)
    together = seconds(partial(specificity, RADII), 2)
    print_times("five radii together", together, "one by one", apart)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--matrix-only", action="store_true", help="skip the nearest neighbours")


def run(options: argparse.Namespace) -> None:
    images = regeval.open_stack(data_set("oasis-2d") / "*" / "slice_norm.nii.gz")[:N_SUBJECTS]
    model = regeval.AppearanceModel(images, regeval.register(images, "groupwise"), n_modes=N_MODES)
    training = model.images.to_numpy()
    samples = model.sample(N_SAMPLES, np.random.default_rng(0))
    plain, peer = _time_numpy(training, samples)
    _time_matrix(training, samples, plain, peer)
    if not options.matrix_only:
        _time_search(training, samples, plain, peer)
