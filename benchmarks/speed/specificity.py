"""Specificity, from images to score, against NumPy sampling plus faiss on ready parameters."""

import argparse
import tracemalloc
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import regeval
from benchmarks.shared.data import data_set
from benchmarks.shared.settings import THREADS, sized, uses_peers
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import seconds

SIZES = sized(((36, 500_000), (274, 100_000)), tiny=((8, 20_000),))  # subjects and samples
SAMPLES_FOR_MEMORY = sized((500_000, 50_000_000), tiny=(1000, 10_000))
REPEATS = 9


def draw_samples(model: regeval.TextureModel, n_samples: int) -> np.ndarray:
    shape = n_samples, len(model.variances)
    samples = np.random.default_rng(0).standard_normal(shape, np.float32)
    samples *= np.sqrt(model.variances).astype(np.float32)
    return samples


def with_scipy(model: regeval.TextureModel, n_samples: int) -> float:
    """The plain answer, for a run without faiss."""
    distances = cdist(draw_samples(model, n_samples), model.parameters, "cityblock")
    return float(distances.min(axis=1).mean())


def with_faiss(model: regeval.TextureModel, n_samples: int) -> float:
    import faiss

    faiss.omp_set_num_threads(THREADS)
    samples = draw_samples(model, n_samples)
    points = np.ascontiguousarray(model.parameters, np.float32)
    distances, _ = faiss.knn(samples, points, 1, metric=faiss.METRIC_L1)
    return float(distances.mean(dtype=float))


def peak_megabytes(images: np.ndarray, n_samples: int) -> float:
    tracemalloc.start()
    regeval.specificity(images, n_samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run(options: argparse.Namespace) -> None:
    peer_name, with_peer = ("NumPy + faiss", with_faiss) if uses_peers() else ("SciPy", with_scipy)
    slices = regeval.open_stack(data_set("oasis-2d") / "*" / "slice_norm.nii.gz")
    for n_subjects, n_samples in SIZES:
        images = slices[:n_subjects].to_numpy()
        model = regeval.TextureModel(images)
        ours = seconds(partial(regeval.specificity, images, n_samples), REPEATS)
        peer = seconds(partial(with_faiss, model, n_samples), REPEATS) if uses_peers() else None
        fitting = seconds(partial(regeval.TextureModel, images), REPEATS)
        print_times(f"{n_subjects} subjects, {n_samples:,} samples", ours, peer_name, peer)
        print_times("  without the PCA, which the peer is given", ours - fitting, peer_name, peer)
        value = float(regeval.specificity(images, n_samples).value)
        print(f"  values: regeval {value:.4f}, {peer_name} {with_peer(model, n_samples):.4f}")
    for n_samples in SAMPLES_FOR_MEMORY:
        peak = peak_megabytes(slices[:36, ::8, ::8].to_numpy(), n_samples)
        print(f"peak memory at {n_samples:,} samples: {peak:.1f} MB")
