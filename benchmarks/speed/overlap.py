"""Overlap of 30 label volumes at 1 mm against SimpleITK over all pairs, both from memory."""

import argparse
from itertools import combinations

import numpy as np
import SimpleITK as sitk

import regeval
from benchmarks.shared.data import centred, files_of
from benchmarks.shared.settings import THREADS
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import seconds


def all_pairs(images: list[sitk.Image]) -> None:
    measures = sitk.LabelOverlapMeasuresImageFilter()
    measures.SetNumberOfThreads(THREADS)
    for first, second in combinations(images, 2):
        measures.Execute(first, second)


def _print_values(labels: np.ndarray, images: list[sitk.Image]) -> None:
    """Of two volumes, since for those SimpleITK's union overlap is the same measure."""
    ours = float(regeval.generalised_overlap(labels[:2], "volume").value)
    measures = sitk.LabelOverlapMeasuresImageFilter()
    measures.Execute(*images[:2])
    print(f"values for one pair: regeval {ours:.6f}, SimpleITK {measures.GetUnionOverlap():.6f}")


def run(options: argparse.Namespace) -> None:
    files = files_of("miccai2012-3d", "*_glm.nii.gz")
    labels = np.stack([centred(regeval.open_labels(file).to_numpy()[0]) for file in files])
    images = [sitk.GetImageFromArray(volume.astype(np.uint8)) for volume in labels]
    peer = seconds(lambda: all_pairs(images), 1)
    for dtype in (np.uint8, np.int32):
        volumes = labels.astype(dtype)
        ours = seconds(lambda volumes=volumes: regeval.generalised_overlap(volumes))
        print_times(f"{len(files)} volumes, {np.dtype(dtype)}", ours, "SimpleITK", peer)
    _print_values(labels, images)
