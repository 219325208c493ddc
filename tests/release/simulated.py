"""Small seeded images, from NumPy and SciPy alone. Pinned values depend on every line here."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage


def noise(shape, width, seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (smooth - smooth.mean()) / smooth.std()


def field(shape, size, seed, width=7):
    """Smooth displacements in voxels, each component with a deviation of `size`."""
    parts = [noise(shape, width, [seed, axis]) for axis in range(len(shape))]
    return np.float32(size * np.stack(parts, -1))


def pulled(image, displacements, order=1):
    places = np.indices(image.shape) + np.moveaxis(displacements, -1, 0)
    return ndimage.map_coordinates(image, places, order=order, mode="nearest")


def inverse(displacements):
    found = -displacements
    for _ in range(20):
        found = -np.stack([pulled(part, found) for part in np.moveaxis(displacements, -1, 0)], -1)
    return found


def radius(shape):
    """0 in the middle, and 1 in the middle of each side."""
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    return np.linalg.norm(axes, axis=0)


def anatomy(shape, seed):
    """A textured ellipsoid on a dark ground, and its three labels."""
    distance = radius(shape) + 0.03 * noise(shape, 4, [seed, 10])
    halves = 1 + (np.indices(shape)[0] > 0.45 * shape[0])
    labels = np.uint8(np.select([distance < 0.35, distance < 0.85], [3, halves]))
    texture = 100 + 15 * labels + 20 * noise(shape, 1.5, [seed, 11])
    return ndimage.gaussian_filter(texture * (labels > 0), 0.6), labels


def noisy(image, seed):
    return np.float32(image + np.random.default_rng([seed, 12]).normal(0, 1, image.shape))


def other_contrast(image):
    """Neither rising nor falling with the first."""
    return np.interp(image, [0, 60, 125, 220], [0, 180, 60, 140])


class Cases(NamedTuple):
    """Arrays with the cases first. `true` pulls `moving` onto `fixed`, and so do its landmarks."""

    fixed: np.ndarray
    moving: np.ndarray
    fixed_labels: np.ndarray
    moving_labels: np.ndarray
    fixed_landmarks: np.ndarray
    moving_landmarks: np.ndarray
    true: np.ndarray

    def astray(self, size, seed):
        """The fields of a method that misses the true ones by about `size` voxels an axis."""
        shape = self.fixed.shape[1:]
        return self.true + [field(shape, size, seed + case, 5) for case in range(len(self.true))]

    def warped(self, fields):
        return np.array(list(map(pulled, self.moving, fields)))

    def warped_labels(self, fields):
        both = zip(self.moving_labels, fields, strict=True)
        return np.array([pulled(labels, one, order=0) for labels, one in both])


def cases(shape, n, *, contrast=np.asarray, one_anatomy=False):
    """Pairs; or, with `one_anatomy`, a group and its template."""
    rows = []
    for case in range(n):
        image, labels = anatomy(shape, 0 if one_anatomy else case)
        true = field(shape, 0.9, 50 + case)
        back = inverse(true)
        shares = np.random.default_rng(0).uniform(0.25, 0.75, (6, len(shape)))
        points = np.rint(shares * shape)
        matches = points + true[tuple(points.astype(int).T)]
        fixed = noisy(image, 0 if one_anatomy else case)
        moving = noisy(contrast(pulled(image, back)), 100 + case)
        rows.append((fixed, moving, labels, pulled(labels, back, order=0), points, matches, true))
    return Cases(*map(np.array, zip(*rows, strict=True)))


def nifti(array, spacing=(1, 1, 1)):
    return nib.Nifti1Image(array, np.diag([*spacing, 1, 1][:4]).astype(float))
