"""Overlap of 30 label volumes at 1 mm against SimpleITK over all pairs, both from memory."""

from itertools import combinations

import numpy as np
import SimpleITK as sitk
from common import THREADS, centred, real_data, report, seconds

import regeval


def all_pairs(images: list[sitk.Image]) -> None:
    measures = sitk.LabelOverlapMeasuresImageFilter()
    measures.SetNumberOfThreads(THREADS)
    for first, second in combinations(images, 2):
        measures.Execute(first, second)


def main() -> None:
    files = sorted(real_data("miccai2012-3d").glob("*_glm.nii.gz"))
    labels = np.stack([centred(regeval.open_labels(file).to_numpy()[0]) for file in files])
    images = [sitk.GetImageFromArray(volume.astype(np.uint8)) for volume in labels]
    peer = seconds(lambda: all_pairs(images), 1)
    for dtype in (np.uint8, np.int32):
        volumes = labels.astype(dtype)
        ours = seconds(lambda volumes=volumes: regeval.generalised_overlap(volumes))
        report(f"{len(files)} volumes, {np.dtype(dtype)}", ours, "SimpleITK", peer)


if __name__ == "__main__":
    main()
