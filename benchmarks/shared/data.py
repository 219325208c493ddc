"""Finding the data sets, and making simulated images from them.

REGEVAL_TEST_DATA names a folder of these, which the tests use too:

- `oasis-2d`: one folder a subject, as downloaded.
- `miccai2012-3d`: `1000_SS.nii.gz`, `1000_glm.nii.gz` and so on, with the challenge's label table.
- `hippocampus-3d`, `acdc-2d`, `acdc-3d` and `sunnybrook-2d`: `images/` and `labels/`. The heart
  slices also have `images_es/` and `labels_es/`.
- `histology-2d`: `images/` and `landmarks/`. `headneck-ct-3d`: `images/`.
- `echo-2d`, `liver-4dmri-3d`, `middlebury-2d`, `retina-2d` and `retina-centred-2d`: `fixed/` and
  `moving/`, with `fixed_labels/` or `fixed_landmarks/` and the like.
- `transforms`: real FNIRT, FLIRT and LTA files.
"""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.shared.phantoms import phantom_set
from benchmarks.shared.settings import is_tiny, sized

BRAIN_SHAPE = sized((160, 192, 224), tiny=(24, 28, 32))


def data_set(name: str) -> Path:
    """The folder of real images. A tiny run gets a few phantoms in the same layout."""
    if is_tiny():
        return phantom_set(name)
    folder = Path(os.environ.get("REGEVAL_TEST_DATA", ""), name)
    if not folder.is_dir():
        raise SystemExit(f"Set REGEVAL_TEST_DATA to a folder that holds {name}.")
    return folder


def files_of(name: str, pattern: str) -> list[Path]:
    return sorted(data_set(name).glob(pattern))


def brain_files() -> list[Path]:
    """The skull-stripped MICCAI volumes."""
    return files_of("miccai2012-3d", "*_SS.nii.gz")


def labels_file(brain_file: Path) -> Path:
    return brain_file.with_name(brain_file.name.replace("_SS", "_glm"))


def stored_voxels(file: Path) -> np.ndarray:
    return np.asarray(nib.load(file).dataobj)


def centred(
    volume: np.ndarray, like: np.ndarray | None = None, shape: tuple[int, ...] = BRAIN_SHAPE
) -> np.ndarray:
    """The brains are not aligned, so each is cropped to the shape round its own centre."""
    foreground = (volume if like is None else like) > 0
    centre = np.rint(ndimage.center_of_mass(foreground)).astype(int)
    padded = np.pad(volume, [(size // 2, size // 2) for size in shape])
    return padded[tuple(slice(c, c + size) for c, size in zip(centre, shape, strict=True))]


def unit_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Smooth noise with a standard deviation of one. Its Gaussian `width` is in voxels."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return noise / noise.std()


def random_field(
    shape: tuple[int, ...], spacing: np.ndarray, width: float, mean_length: float, seed: int
) -> np.ndarray:
    """A smooth field in voxels. Its Gaussian `width` and `mean_length` are in millimetres."""
    white = np.random.default_rng(seed).normal(size=(*shape, len(shape)))
    field = ndimage.gaussian_filter(white, [*(width / spacing), 0], mode="wrap")
    field *= mean_length / np.linalg.norm(field, axis=-1).mean()
    return np.float32(field / spacing)
