"""Small synthetic groups and files for the tests."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation


def oblique_affine(spacing=(1.0, 1.5, 2.0), angles=(10, -15, 20), origin=(-11.3, 7.9, 4.2)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = origin
    return affine


def smooth_noise(shape, width, seed=0):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, mode="wrap"
    )
    return noise / noise.std()


def smooth_field(shape, size, width=6, seed=0):
    parts = [smooth_noise(shape, width, [seed, axis]) for axis in range(len(shape))]
    return (size * np.stack(parts, axis=-1)).astype(np.float32)


def group(n=5, shape=(12, 10, 8), seed=0):
    """Whole-numbered images from 0 to 250, and labels that follow them."""
    base = smooth_noise(shape, 1.5, seed)
    values = np.stack([base + 0.5 * smooth_noise(shape, 1.5, [seed, i + 1]) for i in range(n)])
    images = np.clip(np.rint(125 + 35 * values), 0, 250)
    return images, np.digitize(images, [100, 125, 150]).astype(np.uint8)


def save_group(folder, arrays, affine=None, name="sub-{:02d}.nii.gz"):
    paths = [folder / name.format(index + 1) for index in range(len(arrays))]
    for path, array in zip(paths, arrays, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(
            nib.Nifti1Image(np.asarray(array), oblique_affine() if affine is None else affine), path
        )
    return paths
