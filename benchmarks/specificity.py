"""Specificity, from images to score, against NumPy sampling plus faiss on ready parameters."""

import tracemalloc
from functools import partial

import faiss
import numpy as np
from common import THREADS, real_data, report, seconds

import regeval


def with_faiss(model: regeval.TextureModel, n_samples: int) -> float:
    samples = np.random.default_rng(0).standard_normal(
        (n_samples, len(model.variances)), np.float32
    )
    samples *= np.sqrt(model.variances).astype(np.float32)
    points = np.ascontiguousarray(model.parameters, np.float32)
    distances, _ = faiss.knn(samples, points, 1, metric=faiss.METRIC_L1)
    return float(distances.mean(dtype=float))


def peak_megabytes(images: np.ndarray, n_samples: int) -> float:
    tracemalloc.start()
    regeval.specificity(images, n_samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    faiss.omp_set_num_threads(THREADS)
    slices = regeval.open_stack(real_data("oasis-2d") / "*" / "slice_norm.nii.gz")
    for n_subjects, n_samples in ((36, 500_000), (274, 100_000)):
        images = slices[:n_subjects].to_numpy()
        model = regeval.TextureModel(images)
        ours = seconds(partial(regeval.specificity, images, n_samples), 9)
        peer = seconds(partial(with_faiss, model, n_samples), 9)
        fitting = seconds(partial(regeval.TextureModel, images), 9)
        report(f"{n_subjects} subjects, {n_samples:,} samples", ours, "NumPy + faiss", peer)
        report("  without the PCA, which the peer is given", ours - fitting, "NumPy + faiss", peer)
        value = float(regeval.specificity(images, n_samples).value)
        print(f"  values: regeval {value:.4f}, faiss {with_faiss(model, n_samples):.4f}")
    for n_samples in (500_000, 50_000_000):
        peak = peak_megabytes(slices[:36, ::8, ::8].to_numpy(), n_samples)
        print(f"peak memory at {n_samples:,} samples: {peak:.1f} MB")


if __name__ == "__main__":
    main()
