"""Overlap of 30 label volumes at 1 mm against SimpleITK over all pairs, both from memory."""

from itertools import combinations

import numpy as np
import SimpleITK as sitk
from common import THREADS, real_data, report, seconds
from scipy.ndimage import center_of_mass

import regeval

SHAPE = (160, 192, 224)


def centred(labels: np.ndarray) -> np.ndarray:
    """The brains are not aligned, so each is cropped round its own centre."""
    centre = np.rint(center_of_mass(labels > 0)).astype(int)
    padded = np.pad(labels, [(size // 2, size // 2) for size in SHAPE])
    return padded[tuple(slice(c, c + size) for c, size in zip(centre, SHAPE, strict=True))]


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
