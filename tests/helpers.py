"""Small synthetic groups and files for the tests."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from scipy.spatial.transform import Rotation

import regeval

ROOT = Path(__file__).parents[1]
DATA = ROOT / "data"


def slow_except(quick, variants):
    """Parameters of a test, of which all but the `quick` ones are marked as slow."""
    assert set(quick) <= set(variants)
    return [one if one in quick else pytest.param(one, marks=pytest.mark.slow) for one in variants]


def voxel_indices(shape):
    """Every voxel's index, shape (*shape, ndim)."""
    return np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1)


def oblique_affine(spacing=(1.0, 1.5, 2.0), angles=(10, -15, 20), origin=(-11.3, 7.9, 4.2)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = origin
    return affine


def smooth_noise(shape, width, seed=0):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, mode="wrap"
    )
    return (noise - noise.mean()) / noise.std()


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


def save_image(values, affine, path, intent="none"):
    image = nib.Nifti1Image(values, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def save_field(field, affine, path):
    """A field in voxels, as `regeval register` writes it: in LPS millimetres, like ANTs."""
    ndim = field.shape[-1]
    to_lps = np.diag([-1, -1, 1]) @ affine[:3, :ndim]
    vectors = field @ np.float32(to_lps.T)
    if ndim == 2 and np.abs(affine[2, :2]).max() < 1e-4:
        vectors = vectors[:, :, None, :2]
    elif ndim == 2:  # a slice that is not axial is a volume, thin along its second axis
        vectors = vectors[:, None]
        affine = affine[:, [0, 2, 1, 3]]
    save_image(vectors[:, :, :, None], affine, path, "vector")


def placed_stack(arrays, affine, names=None):
    """A stack of arrays, subject first, that lie where the `affine` says."""
    stack = regeval.open_stack(np.asarray(arrays))
    subjects = stack.subject.values if names is None else np.array(names, object)
    coords = {dim: stack[dim].values for dim in stack.dims} | {"subject": subjects}
    attrs = {"affine": np.ravel(affine).astype(float), "placed": 1}
    return xr.DataArray(np.asarray(arrays), coords, stack.dims, attrs=attrs)


FIELD_GRIDS = {
    "RAS": np.diag([1.2, 1.5, 2.0, 1]),
    "LAS": np.diag([-1.2, 1.5, 2.0, 1]),
    "LIA": np.array([[-1.2, 0, 0, 0], [0, 0, 2.0, 0], [0, -1.5, 0, 0], [0, 0, 0, 1]]),
    "oblique": oblique_affine((1.2, 1.5, 2.0)),
}


def phantom(shape):
    """A textured, lopsided head, and where it is."""
    axes = np.meshgrid(*(np.linspace(-1.3, 1.3, size) for size in shape), indexing="ij")
    head = sum(axis**2 for axis in axes) + 0.3 * axes[0] ** 3 < 1
    image = ndimage.gaussian_filter(head * (100 + 25 * smooth_noise(shape, 2)), 0.7)
    return image.astype(np.float32), ndimage.binary_erosion(head, iterations=3)


def pulled(image, field):
    return regeval.warp(image[None], field[None]).values[0]


def aligned_group(shape, n=8):
    """Originals, and the fields that truly align them."""
    image, _ = phantom(shape)
    away = np.array([smooth_field(shape, 1.3, 7, seed) for seed in range(n)])
    noisy = [image * (1 + 0.05 * smooth_noise(shape, 1, seed + 1)) for seed in range(n)]
    return np.array(list(map(pulled, noisy, away))), regeval.invert(away).values


def zoomed(fields, factor):
    shape = fields.shape[1:-1]
    offsets = voxel_indices(shape) - (np.array(shape) - 1) / 2
    return regeval.compose((factor - 1) * offsets[None], fields).values


def centred(affine, shape):
    return nib.affines.from_matvec(
        affine[:3, :3], -affine[:3, :3] @ np.array(shape) / 2 + [3, -2, 1]
    )


_FROM_THE_CENTRE = np.moveaxis(np.indices((48, 48)), 0, -1) - 23.5
OUTSIDE_THE_SCANNER = np.linalg.norm(_FROM_THE_CENTRE, axis=-1) > 24


def chest(seed, shift):
    """A simulated CT slice in Hounsfield units, and its two lungs."""

    def ellipse(centre, radii):
        return np.linalg.norm((_FROM_THE_CENTRE - shift - centre) / radii, axis=-1) < 1

    lungs = ellipse((-7, -1), (4, 6)) + 2 * ellipse((6, 0), (5, 7))
    parts = [ellipse((0, 9), (3, 2)), lungs > 0, ellipse((0, 0), (16, 13))]
    image = np.select(parts, [650.0, -780, 30], -1000)
    return image + np.random.default_rng(seed).normal(0, 8, image.shape), lungs


class Tensor:
    """Stands in for PyTorch's, which tests/peers has: it gives no array until it is detached."""

    dtype = object()

    def __init__(self, values, is_detached=False):
        self._values = np.asarray(values)
        self._is_detached = is_detached
        self.shape = self._values.shape
        self.ndim = self._values.ndim

    def __getitem__(self, index):
        return Tensor(self._values[index])

    def detach(self):
        return Tensor(self._values, is_detached=True)

    def cpu(self):
        return self

    def numpy(self):
        assert self._is_detached
        return self._values
