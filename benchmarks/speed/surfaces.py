"""Surface metrics for all labels of a 1 mm pair, against the surface-distance package."""

import argparse

import numpy as np

import regeval
from benchmarks.shared.data import data_set
from benchmarks.shared.settings import uses_peers
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import seconds


def with_peer(ours: np.ndarray, target: np.ndarray) -> None:
    import surface_distance

    present = [np.flatnonzero(np.bincount(labels.ravel())) for labels in (target, ours)]
    for label in np.intersect1d(*present)[1:]:
        found = surface_distance.compute_surface_distances(
            target == label, ours == label, (1, 1, 1)
        )
        surface_distance.compute_robust_hausdorff(found, 95)
        surface_distance.compute_average_surface_distance(found)
        surface_distance.compute_surface_dice_at_tolerance(found, 1)


def run(options: argparse.Namespace) -> None:
    folder = data_set("miccai2012-3d")
    images = regeval.open_subjects(folder / "100[01]_SS.nii.gz")
    labels = regeval.open_subjects(folder / "100[01]_glm.nii.gz", labels=True)
    fields = regeval.register(images, "affine", reference="1000")
    target, ours = regeval.warp(labels, fields).to_numpy().astype(np.uint8)
    metrics = regeval.label_metrics(ours[None], target)
    elapsed = seconds(lambda: regeval.label_metrics(ours[None], target))
    peer = seconds(lambda: with_peer(ours, target), 2) if uses_peers() else None
    print_times(f"{metrics.sizes['label']} labels", elapsed, "surface-distance", peer)
    print(f"median surface Dice: {float(metrics.surface_dice.median()):.4f}")
