"""The groups of the verdict's benchmark: real images and labels, roughly aligned, on one grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import center_of_mass

import regeval
from benchmarks.shared.anatomies import DIASTOLE, OASIS, SKULLS, SYSTOLE
from benchmarks.shared.data import files_of
from benchmarks.shared.settings import sized
from regeval.warps.foreground import AIR

Arrays = tuple[np.ndarray, np.ndarray]  # images and labels, subject first
HIPPOCAMPUS = ("hippocampus-3d", *DIASTOLE)
HEAD_AND_NECK = ("headneck-ct-3d", *DIASTOLE)
ECHO = ("echo-2d", "moving/*.nii.gz", "moving_labels/*.nii.gz")
MICCAI = ("miccai2012-3d", "*_SS.nii.gz", "*_glm.nii.gz")


def _files(source: tuple[str, str, str], subjects: slice) -> list[list]:
    folder, *patterns = source
    return [files_of(folder, pattern)[subjects] for pattern in patterns]


def as_supplied(source: tuple[str, str, str], subjects: slice) -> Arrays:
    images, labels = _files(source, subjects)
    return regeval.open_stack(images).to_numpy(), regeval.open_labels(labels).to_numpy()


def _aligned(source: tuple[str, str, str], subjects: slice, voxel_size: float | None) -> Arrays:
    """By an affine to the first, so that every tool has the same start."""
    image_files, label_files = _files(source, subjects)
    images = regeval.open_subjects(image_files)
    labels = regeval.open_subjects(label_files, labels=True)
    fields = regeval.register(images, "affine", reference=next(iter(images)), voxel_size=voxel_size)
    return regeval.warp(images, fields).to_numpy(), regeval.warp(labels, fields).to_numpy()


def _of_ct(subjects: slice) -> Arrays:
    """With air at zero, which is what the tools pad with."""
    images, labels = _aligned(HEAD_AND_NECK, subjects, None)
    return np.maximum(images - AIR, 0), labels


def _of_brains(subjects: slice, voxel_size: float | None, *cuts: tuple[int, int] | int) -> Arrays:
    """Each cut is a plane or a span, in voxels from the brains' centre, to left, front and top."""
    images, labels = _aligned(MICCAI, subjects, voxel_size)
    centre = np.rint(center_of_mass(labels[0] > 0)).astype(int)
    part = [
        middle + cut if isinstance(cut, int) else slice(max(middle + cut[0], 0), middle + cut[1])
        for middle, cut in zip(centre, cuts, strict=True)
    ]
    return images[:, *part].copy(), labels[:, *part].copy()


@dataclass(frozen=True)
class LabelledGroup:
    """The groups that are not `held_out` served to choose the score's form."""

    anatomy: str
    load: Callable[[], Arrays]
    held_out: bool


def _design(anatomy: str, load: Callable, *arguments: object) -> LabelledGroup:
    return LabelledGroup(anatomy, partial(load, *arguments), held_out=False)


def _held_out(anatomy: str, load: Callable, *arguments: object) -> LabelledGroup:
    return LabelledGroup(anatomy, partial(load, *arguments), held_out=True)


def _every(step: int, first: int) -> slice:
    return slice(first, None, step)


WHOLE_BRAIN = ((-38, 38), (-46, 48), (-38, 38))
REAL_GROUPS = {
    "oasis A": _design("brain", as_supplied, OASIS, slice(100, 116)),
    "oasis skulls A": _design("brain", as_supplied, SKULLS, slice(120, 136)),
    "acdc A": _design("heart", as_supplied, ("acdc-2d", *DIASTOLE), _every(4, 0)),
    "sunnybrook A": _design("heart", as_supplied, ("sunnybrook-2d", *DIASTOLE), _every(3, 0)),
    "hippocampus A": _design("hippocampus", _aligned, HIPPOCAMPUS, slice(14), None),
    "acdc systole A": _design("heart", as_supplied, ("acdc-2d", *SYSTOLE), _every(4, 3)),
    "miccai axial A": _design("brain", _of_brains, slice(3, 15), None, (-80, 80), (-96, 96), 4),
    "miccai cortex A": _design(
        "brain", _of_brains, slice(3, 15), None, (14, 62), (-30, 18), (14, 62)
    ),
    "miccai A": _design("brain", _of_brains, slice(3, 11), 2, *WHOLE_BRAIN),
    "oasis B": _design("brain", as_supplied, OASIS, slice(280, 300)),
    "oasis skulls B": _design("brain", as_supplied, SKULLS, slice(160, 176)),
    "acdc B": _design("heart", as_supplied, ("acdc-2d", *DIASTOLE), _every(4, 2)),
    "acdc systole B": _design("heart", as_supplied, ("acdc-2d", *SYSTOLE), _every(4, 1)),
    "sunnybrook B": _design("heart", as_supplied, ("sunnybrook-2d", *DIASTOLE), _every(3, 1)),
    "sunnybrook systole B": _design(
        "heart", as_supplied, ("sunnybrook-2d", *SYSTOLE), _every(3, 2)
    ),
    "hippocampus B": _design("hippocampus", _aligned, HIPPOCAMPUS, slice(24, 40), None),
    "miccai cortex B": _design(
        "brain", _of_brains, slice(16, 28), None, (-62, -14), (10, 58), (-6, 42)
    ),
    "miccai B": _design("brain", _of_brains, slice(16, 26), 2, *WHOLE_BRAIN),
    "oasis C": _held_out("brain", as_supplied, OASIS, slice(180, 198)),
    "oasis skulls C": _held_out("brain", as_supplied, SKULLS, slice(220, 236)),
    "acdc C": _held_out("heart", as_supplied, ("acdc-2d", *DIASTOLE), _every(4, 3)),
    "acdc systole C": _held_out("heart", as_supplied, ("acdc-2d", *SYSTOLE), _every(4, 0)),
    "sunnybrook C": _held_out("heart", as_supplied, ("sunnybrook-2d", *DIASTOLE), _every(3, 2)),
    "hippocampus C": _held_out("hippocampus", _aligned, HIPPOCAMPUS, slice(14, 24), None),
    "miccai coronal C": _held_out(
        "brain", _of_brains, slice(18, 30), None, (-80, 80), 0, (-76, 76)
    ),
    "miccai cortex C": _held_out(
        "brain", _of_brains, slice(9, 19), None, (8, 56), (-70, -22), (-8, 40)
    ),
    "head and neck C": _held_out("head and neck", _of_ct, slice(10)),
    "echo C": _held_out("echo", as_supplied, ECHO, _every(3, 1)),
}
TINY_GROUPS = {
    "oasis A": _design("brain", as_supplied, OASIS, slice(4)),
    "acdc A": _design("heart", as_supplied, ("acdc-2d", *DIASTOLE), slice(4)),
    "oasis C": _held_out("brain", as_supplied, OASIS, slice(8, 15)),
}
GROUPS = sized(REAL_GROUPS, tiny=TINY_GROUPS)
