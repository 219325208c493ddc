"""Simulated pairs with a known true match, and two methods that miss it."""

from pathlib import Path

import nibabel as nib
import numpy as np
from helpers import oblique_affine, pulled, save_field, smooth_field, smooth_noise
from scipy import ndimage

SHAPE = (30, 26, 22)
AFFINE = oblique_affine((1.0, 1.5, 2.5))
# The moving files run along other axes than the fixed ones: from their voxels to the fixed ones'.
TO_FIXED = np.array([[0, 0, -1, SHAPE[0] - 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]])
MOVING_AFFINE = AFFINE @ TO_FIXED
NAMES = ["007", "=1+1", "é, 'b'"]
COMPARE = "compare --fixed fixed --moving moving --fields near=near --fields far=far --out out"


def textured_pairs(shape, n):
    """Fixed images, moving ones, and the true fields."""
    moving = np.array([100 + 25 * smooth_noise(shape, 1.5, seed) for seed in range(n)])
    true = np.array([smooth_field(shape, 0.6, 6, 50 + seed) for seed in range(n)])
    return np.array(list(map(pulled, moving, true))), moving, true


def astray(true, size, seed):
    return true + [smooth_field(one.shape[:-1], size, 4, seed + i) for i, one in enumerate(true)]


def save_duel(folder):
    """Returns the true fields."""
    fixed, moving, true = textured_pairs(SHAPE, len(NAMES))
    fields = {"near": astray(true, 0.2, 100), "far": astray(true, 0.235, 200)}
    for index, name in enumerate(NAMES):
        turned = moving[index][::-1].transpose(1, 2, 0)
        sides = {"fixed": (fixed[index], AFFINE), "moving": (turned, MOVING_AFFINE)}
        for side, (image, affine) in sides.items():
            Path(folder, side).mkdir(exist_ok=True)
            nib.save(nib.Nifti1Image(np.float32(image), affine), Path(folder, side, f"{name}.nii"))
        for method, some in fields.items():
            save_field(some[index], AFFINE, Path(folder, method, f"{name}.nii"))
    return dict(zip(NAMES, true, strict=True))


def at(field, places):
    parts = np.moveaxis(field, -1, 0)
    return np.transpose(
        [ndimage.map_coordinates(one, places.T, order=1, mode="nearest") for one in parts]
    )


def clicked(points, true, to_moving=None, shape=None):
    """On the true matches, which `true` has by case. One outside the `shape` is skipped."""
    axes = [axis for axis in "ijk" if axis in points]
    voxels = points[axes].to_numpy()
    ends = np.array([p + true[case][tuple(p)] for case, p in zip(points.case, voxels, strict=True)])
    shape = np.array(shape or next(iter(true.values())).shape[:-1])
    ends[((ends < -0.5) | (ends > shape - 0.5)).any(axis=1)] = np.nan
    ends = ends if to_moving is None else nib.affines.apply_affine(to_moving, ends)
    return points.assign(**{f"moving_{axis}": ends[:, i] for i, axis in enumerate(axes)})


def clicked_in_files(points, true):
    return clicked(points, true, np.linalg.inv(TO_FIXED))
