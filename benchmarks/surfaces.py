"""Surface metrics for all labels of a 1 mm pair, against the surface-distance package."""

import numpy as np
import surface_distance
from common import real_data, report, seconds

import regeval


def with_peer(ours: np.ndarray, target: np.ndarray) -> None:
    for label in np.intersect1d(
        np.flatnonzero(np.bincount(target.ravel())), np.flatnonzero(np.bincount(ours.ravel()))
    )[1:]:
        found = surface_distance.compute_surface_distances(
            target == label, ours == label, (1, 1, 1)
        )
        surface_distance.compute_robust_hausdorff(found, 95)
        surface_distance.compute_average_surface_distance(found)
        surface_distance.compute_surface_dice_at_tolerance(found, 1)


def main() -> None:
    folder = real_data("miccai2012-3d")
    fields = regeval.register(
        regeval.open_subjects(folder / "100[01]_SS.nii.gz"), "affine", reference="1000"
    )
    target, ours = (
        regeval.warp(regeval.open_subjects(folder / "100[01]_glm.nii.gz", labels=True), fields)
        .to_numpy()
        .astype(np.uint8)
    )
    n_labels = regeval.label_metrics(ours[None], target).sizes["label"]
    mine = seconds(lambda: regeval.label_metrics(ours[None], target))
    report(
        f"{n_labels} labels", mine, "surface-distance", seconds(lambda: with_peer(ours, target), 2)
    )


if __name__ == "__main__":
    main()
