"""Other packages' metrics. Run with `make test-peers`."""

import numpy as np
import pytest
from helpers import group

import regeval


def metrics_in_millimetres(labels, spacing):
    stack = regeval.open_labels(labels).assign_attrs(
        affine=np.diag([*spacing, 1]).ravel(), placed=1
    )
    return regeval.label_metrics(stack[1:], stack[0]).isel(subject=0, label=-1)


def test_medpy():
    medpy = pytest.importorskip("medpy.metric.binary")
    (_, labels), spacing = group(2, (24, 20, 16)), (1, 1.5, 2)
    ours, (b, a) = metrics_in_millimetres(labels, spacing), labels == 3
    expected = {
        "volume_dice": medpy.dc(a, b),
        "volume_jaccard": medpy.jc(a, b),
        "volume_target_overlap": medpy.recall(a, b),
        "boundary_hausdorff": medpy.hd(a, b, spacing),
        "hd95_pooled": medpy.hd95(a, b, spacing),
        "boundary_average_hausdorff": (medpy.asd(a, b, spacing) + medpy.asd(b, a, spacing)) / 2,
    }
    assert {name: float(ours[name]) for name in expected} == pytest.approx(expected)


def test_surface_distance_where_the_definitions_agree():
    """It measures between voxel corners, weighted by area; for a shifted box that is the same."""
    peer = pytest.importorskip("surface_distance")
    box, spacing = np.pad(np.ones((10, 12, 8), bool), 5), (1, 1.5, 5)
    moved = np.roll(box, (2, 1), axis=(0, 2))
    ours = metrics_in_millimetres(np.array([box, moved]), spacing)
    theirs = peer.compute_surface_distances(box, moved, spacing)
    assert float(ours.boundary_hausdorff) == pytest.approx(
        peer.compute_robust_hausdorff(theirs, 100)
    )
    assert float(ours.volume_dice) == pytest.approx(peer.compute_dice_coefficient(box, moved))
