"""Affine and rigid registration in world space: a wide search, and a sceptical verdict on it.

Some pose always raises the correlation a little, even if it turns a heart the wrong way to match a
rib. So the headers' alignment stands unless the best pose explains far more of the local detail.
"""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from regeval.matching.pose_fit import Pair, PoseLevel
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.working import WorkingImage, scale_and_shift

INTENSITY_LEVELS = (16, 32, 64, 128)  # voxels across
DETAIL_LEVELS = ((16, 5), (32, 8), (64, 12))  # voxels across, and patches of detail across
START_ANGLES = (-40, -20, 0, 20, 40)  # degrees about each axis
SEARCH_POINTS = 6000  # enough to choose between starts
SLIGHT = 0.04  # a root mean square move, in widths of the image
NEARLY_AS_GOOD = 0.02  # in correlation
# How far the log of the unexplained detail must fall, in an image of 12 by 12 patches. With more
# patches, as in a volume, chance can do less, and this shrinks with the root of their number.
LEAST_GAIN = 0.3


def by_headers(fixed: WorkingImage, moving: WorkingImage) -> np.ndarray:
    """The matrix from the fixed image's working voxels to the moving image's at the same place."""
    to_original = voxel_map(fixed.grid, moving.grid) @ fixed.to_original
    return np.linalg.solve(moving.to_original, to_original)


def _centre_and_radius(
    image: WorkingImage, to_mm: np.ndarray, is_masked: bool
) -> tuple[np.ndarray, float]:
    every_other = (slice(None, None, 2),) * image.grid.ndim
    weights = np.abs(image.values[every_other].astype(float) - image.background)
    if is_masked and image.mask is not None:
        weights *= image.mask[every_other]
    points = transformed(2.0 * np.argwhere(np.ones(weights.shape)), to_mm)
    weights = weights.ravel() + 1e-9
    centre = np.average(points, axis=0, weights=weights)
    squares = ((points - centre) ** 2).sum(axis=1)
    return centre, np.sqrt(np.average(squares, weights=weights))


def _best_turn(centred: np.ndarray, level: PoseLevel) -> np.ndarray:
    ndim = len(centred) - 1
    axes = "xyz" if ndim == 3 else "z"
    angles = list(product(START_ANGLES, repeat=len(axes)))
    rotations = Rotation.from_euler(axes, angles, degrees=True).as_matrix()[:, :ndim, :ndim]
    turned = np.repeat(centred[None], len(rotations), axis=0)
    turned[:, :-1, :-1] = turned[:, :-1, :-1] @ rotations
    return min(turned, key=level.cost)


def _search(levels: list[PoseLevel], centred: np.ndarray, turns_at: int = 1) -> np.ndarray:
    """From the headers' pose, the one that matches the centres, and the best turn of that."""
    coarsest, *finer = levels
    starts = [np.eye(len(centred)), centred, _best_turn(centred, levels[turns_at])]
    # The coarsest level can lead astray, so each start also skips it; the next level decides.
    poses = [*starts[1:], *(coarsest.refine(start, 15) for start in starts)]
    pose = min((finer[0].refine(pose, 4) for pose in poses), key=finer[0].cost)
    for level in finer:
        pose = level.refine(pose)
    return pose


def _convincing_pose(
    pair: Pair, centred: np.ndarray, by_intensity: np.ndarray
) -> np.ndarray | None:
    """Intensities reach further and are more exact, but bias and surroundings mislead them."""
    detail = [PoseLevel(pair, *level, most_points=SEARCH_POINTS) for level in DETAIL_LEVELS[:-1]]
    judge = PoseLevel(pair, *DETAIL_LEVELS[-1], most_points=3 * SEARCH_POINTS)
    candidates = (_search(detail, centred, turns_at=0), by_intensity)
    by_detail = judge.refine(min(candidates, key=judge.cost), 8)
    shortfall = judge.correlation(by_detail) - judge.correlation(by_intensity)
    pose = by_intensity if shortfall < NEARLY_AS_GOOD else by_detail
    n_across = DETAIL_LEVELS[-1][1]
    patch = pair.size / n_across
    # A thick slice is one patch, however thick.
    n_patches = pair.size**pair.fixed.grid.ndim / np.maximum(pair.fixed.spacing, patch).prod()
    most = judge.cost(np.eye(len(pose))) * np.exp(-LEAST_GAIN * n_across / np.sqrt(n_patches))
    return pose if judge.cost(pose) < most else None


def register_affine(
    *, fixed: WorkingImage, moving: WorkingImage, align: str, takes_slight: bool
) -> np.ndarray:
    """The homogeneous matrix from the fixed image's working voxels to the moving image's.

    With `takes_slight`, a pose that moves the image only slightly needs no evidence.
    """
    is_rigid = align == "rigid"
    both_masked = fixed.mask is not None and moving.mask is not None
    uncentred = scale_and_shift(fixed.spacing, np.zeros(fixed.grid.ndim))
    centre, radius = _centre_and_radius(fixed, uncentred, both_masked)
    to_mm = scale_and_shift(fixed.spacing, -centre)
    to_moving = by_headers(fixed, moving) @ np.linalg.inv(to_mm)
    moving_centre, moving_radius = _centre_and_radius(moving, np.linalg.inv(to_moving), both_masked)
    centred = scale_and_shift(1 if is_rigid else moving_radius / radius, moving_centre)
    pair = Pair(fixed, moving, to_mm, to_moving, is_rigid)
    levels = [PoseLevel(pair, size) for size in INTENSITY_LEVELS]
    by_intensity = _search(levels, centred)
    moves = transformed(levels[0].points, by_intensity) - levels[0].points
    rms_move = float(np.sqrt((moves**2).sum(axis=1).mean()))
    is_slight = rms_move < SLIGHT * pair.size
    needs_no_evidence = align == "always" or (takes_slight and is_slight)
    pose = by_intensity if needs_no_evidence else _convincing_pose(pair, centred, by_intensity)
    return by_headers(fixed, moving) if pose is None else to_moving @ pose @ to_mm
