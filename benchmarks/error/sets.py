"""The pairs on which the error estimate is tried, and which of them the design could see.

The split was fixed before any result. Landmarks are voxel indices. A simulated pair is a real image
and its copy under a known warp, and its landmarks are a large random sample of the foreground.
A set's kind is "landmarks", "simulated", "labels", or "people" for labels of two people.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.error.planted import moved_rigidly
from benchmarks.shared.data import brain_files, centred, data_set, files_of, random_field
from benchmarks.shared.pairs import (
    Pair,
    PairSet,
    heartbeats,
    other_contrast,
    read_pair,
    sections,
    supplied,
    unit_scale,
    voxels,
)
from benchmarks.shared.settings import sized, sized_table
from regeval.stack.grid import Grid
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear
from regeval.warps.smoothing import shrunk

N_SIMULATED_LANDMARKS = 2000
NOISE = 0.03  # of the bright level, in simulated pairs


def _people(dataset: str, images: str, labels: str, n_pairs: int) -> dict[str, Pair]:
    image_files = files_of(dataset, images)
    label_files = files_of(dataset, labels)
    couples = [slice(2 * index, 2 * index + 2) for index in range(n_pairs)]
    return {str(two.start): read_pair(image_files[two], label_files[two], []) for two in couples}


def two_scale_field(grid: Grid, mean_length: float, seed: int) -> np.ndarray:
    """A broad warp of this mean length in millimetres, with a fine one of 1 mm on top."""
    broad = random_field(grid.shape, grid.spacing, 18, mean_length, seed)
    fine = random_field(grid.shape, grid.spacing, 7, 1, seed + 100)
    return broad + fine


def brain_at_2_mm(volume: np.ndarray) -> np.ndarray:
    return shrunk(centred(volume), np.full(3, 2))[..., 16:-16]


def simulated(image: np.ndarray, spacing: np.ndarray, seed: int) -> Pair:
    """The warps are of 3, 5 and 7 mm in turn, and every other pair has two contrasts."""
    rng = np.random.default_rng(seed)
    image = unit_scale(image)
    grid = Pair(image, image, spacing).grid
    field = two_scale_field(grid, 2 + seed % 3 * 2, seed)
    matches = endpoints(field)
    fixed = ndimage.map_coordinates(image, np.moveaxis(matches, -1, 0), order=3, mode="nearest")
    is_seen = ((matches >= 0) & (matches <= np.array(image.shape) - 1)).all(axis=-1)
    points = rng.choice(np.argwhere((fixed > 0.1) & is_seen), N_SIMULATED_LANDMARKS)
    moving = other_contrast(image) if seed % 2 else image
    noisy = [np.float32(side + rng.normal(0, NOISE, side.shape)) for side in (fixed, moving)]
    landmarks = np.float64(points), linear(matches, points)
    return Pair(*noisy, spacing, landmarks=landmarks, true_field=field)


def _brain_slices() -> dict[str, Pair]:
    files = files_of("oasis-2d", "*/slice_orig.nii.gz")[sized(slice(40, 46), tiny=slice(1))]
    return {str(i): simulated(voxels(file), np.ones(2), i) for i, file in enumerate(files)}


def _brain_volumes() -> dict[str, Pair]:
    files = brain_files()[3:5]
    volumes = (brain_at_2_mm(voxels(file)) for file in files)
    return {str(i): simulated(one, np.full(3, 2.0), i) for i, one in enumerate(volumes)}


def _ct_volumes() -> dict[str, Pair]:
    files = sorted((data_set("headneck-ct-3d") / "images").iterdir())[:6]
    spacings = [np.array(nib.load(file).header.get_zooms(), float) for file in files]
    return {str(i): simulated(voxels(file), spacings[i], i) for i, file in enumerate(files)}


def _every(step: int) -> slice:
    return slice(0, None, step)


_brains = partial(_people, "oasis-2d", "*/slice_norm.nii.gz", "*/slice_seg24.nii.gz", 8)
_hearts = partial(_people, "acdc-2d", "images/*", "labels/*", 8)
REAL_SETS = {
    "retina": PairSet(partial(supplied, "retina-2d"), "landmarks", False, needs_affine=True),
    "retina centred": PairSet(partial(supplied, "retina-centred-2d"), "landmarks", False),
    "acdc": PairSet(partial(heartbeats, "acdc-2d", _every(5)), "labels", False),
    "echo": PairSet(partial(supplied, "echo-2d", _every(3)), "labels", False),
    "brain slices": PairSet(_brain_slices, "simulated", False),
    "liver": PairSet(partial(supplied, "liver-4dmri-3d"), "landmarks", False),
    "brain volumes": PairSet(_brain_volumes, "simulated", False),
    "middlebury": PairSet(partial(supplied, "middlebury-2d"), "landmarks", True),
    "histology": PairSet(sections, "landmarks", True, needs_affine=True),
    "stereo": PairSet(partial(supplied, "stereo-2d"), "landmarks", True),
    "lung CT": PairSet(partial(supplied, "lung-4dct-3d"), "landmarks", True),
    "MRI to ultrasound": PairSet(
        partial(supplied, "brain-mr-us-3d"), "landmarks", True, needs_affine=True
    ),
    "head and neck CT": PairSet(_ct_volumes, "simulated", True),
    "sunnybrook": PairSet(partial(heartbeats, "sunnybrook-2d", _every(3)), "labels", True),
    "acdc volumes": PairSet(partial(heartbeats, "acdc-3d", _every(2)), "labels", False),
    "other acdc volumes": PairSet(
        partial(heartbeats, "acdc-3d", slice(1, None, 2)), "labels", True
    ),
    "two brains": PairSet(_brains, "people", True),
    "two hearts": PairSet(_hearts, "people", True),
}
SETS = sized_table(REAL_SETS, tiny=["retina", "brain slices", "middlebury", "sunnybrook"])


class Trial(NamedTuple):
    """A set for the verdicts. Its `tolerance` is in mm, and `is_rigid` says that its anatomy is."""

    load: Callable[[], dict[str, Pair]]
    tolerance: float
    held_out: bool
    is_rigid: bool = False


def _moved(load: Callable[[], dict[str, Pair]], tolerance: float) -> dict[str, Pair]:
    pairs = enumerate(load().items())
    return {name: moved_rigidly(pair, tolerance, seed) for seed, (name, pair) in pairs}


def _aligned(load: Callable[[], dict[str, Pair]], tolerance: float, held_out: bool) -> Trial:
    return Trial(partial(_moved, load, tolerance), tolerance, held_out, is_rigid=True)


def _named(dataset: str, *starts: str) -> dict[str, Pair]:
    return {name: pair for name, pair in supplied(dataset).items() if name.startswith(starts)}


def _scanned_twice(images: list[np.ndarray], voxel_size: float) -> dict[str, Pair]:
    """Simulated: each scan has its own noise."""
    pairs = {}
    for seed, image in enumerate(map(unit_scale, images)):
        noises = np.random.default_rng(seed).normal(0, NOISE, (2, *image.shape))
        pairs[str(seed)] = Pair(
            *np.float32(np.abs(image + noises)), np.full(image.ndim, voxel_size)
        )
    return pairs


def _slices_scanned_twice() -> dict[str, Pair]:
    files = files_of("oasis-2d", "*/slice_orig.nii.gz")[sized(slice(50, 56), tiny=slice(1))]
    return _scanned_twice(list(map(voxels, files)), 1.0)


def _volumes_scanned_twice() -> dict[str, Pair]:
    return _scanned_twice([brain_at_2_mm(voxels(file)) for file in brain_files()[6:8]], 2.0)


def _with_landmarks(name: str, tolerance: float) -> Trial:
    return Trial(REAL_SETS[name].load, tolerance, REAL_SETS[name].held_out)


REAL_TRIALS = {
    "simulated rescans, slices": _aligned(_slices_scanned_twice, 2, False),
    "simulated rescans, volumes": _aligned(_volumes_scanned_twice, 2, False),
    "heads, first person": _aligned(partial(_named, "head-mr-aligned-3d", "p01"), 2, False),
    "MRI to CT": _aligned(partial(_named, "head-aligned-2d", "ct"), 5, False),
    "PET to CT": _aligned(partial(supplied, "pet-ct-aligned-3d"), 8, False),
    "retina centred": _with_landmarks("retina centred", 3),
    "liver": _with_landmarks("liver", 3),
    "middlebury": _with_landmarks("middlebury", 2)._replace(held_out=False),
    "rescans": _aligned(partial(supplied, "brain-rescans-aligned-3d"), 2, True),
    "heads, second person": _aligned(partial(_named, "head-mr-aligned-3d", "p03"), 2, True),
    "MRI to PET or SPECT": _aligned(partial(_named, "head-aligned-2d", "pet", "spect"), 5, True),
    "lung CT": _with_landmarks("lung CT", 3),
    "histology": _with_landmarks("histology", 3),
    "MRI to ultrasound": _with_landmarks("MRI to ultrasound", 2),
    "stereo": _with_landmarks("stereo", 2),
}
TRIALS = sized_table(REAL_TRIALS, tiny=["simulated rescans, slices", "middlebury"])
