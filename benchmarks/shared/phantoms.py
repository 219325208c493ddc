"""Small simulated images, in the folder layouts of the real data sets, for tiny runs."""

import atexit
import shutil
import tempfile
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

SLICE = (40, 44)
VOLUME = (24, 28, 32)
RADII = (0.75, 0.5, 0.25)  # of the nested labels, as shares of half the frame
BRIGHTNESS = np.array([0, 500, 900, 300])  # by label
MOTION = 1.2  # voxels, along each axis


def _noise(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return noise / noise.std()


def _template(shape: tuple[int, ...], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A textured image of nested ellipses, and their labels."""
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    radius = np.linalg.norm(axes, axis=0)
    labels = np.sum([radius < limit for limit in RADII], axis=0)
    texture = 1 + 0.25 * _noise(shape, 1.5, np.random.default_rng(seed))
    return BRIGHTNESS[labels] * texture, labels


def _subject(
    shape: tuple[int, ...], seed: int, template: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A warped template's image and labels, and where each voxel lies in the template."""
    image, labels = _template(shape, template)
    rng = np.random.default_rng([template, seed])
    sources = np.indices(shape) + MOTION * np.array([_noise(shape, 6, rng) for _ in shape])
    image = ndimage.map_coordinates(image, sources, order=1)
    image *= rng.normal(1, 0.02, shape)
    labels = ndimage.map_coordinates(labels, sources, order=0)
    return np.float32(image), np.uint8(labels), sources


def _save(voxels: np.ndarray, file: Path) -> None:
    file.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(voxels, np.eye(4)), file)


def _brain_slices(folder: Path) -> None:
    for index in range(16):
        image, labels, _ = _subject(SLICE, index)
        for name, voxels in {"norm": image, "orig": image, "seg24": labels}.items():
            _save(voxels, folder / f"{index:02d}" / f"slice_{name}.nii.gz")


def _brain_volumes(folder: Path) -> None:
    for index in range(4):
        image, labels, _ = _subject(VOLUME, index)
        _save(image, folder / f"{1000 + index}_SS.nii.gz")
        _save(labels, folder / f"{1000 + index}_glm.nii.gz")


def _heartbeats(folder: Path, n_patients: int) -> None:
    for index in range(n_patients):
        for phase, suffix in enumerate(("", "_es")):
            image, labels, _ = _subject(SLICE, 2 * index + phase, template=1)
            _save(image, folder / f"images{suffix}" / f"{index:02d}.nii.gz")
            _save(labels, folder / f"labels{suffix}" / f"{index:02d}.nii.gz")


def _pairs_with_landmarks(folder: Path) -> None:
    for template in (2, 3):
        moving, _ = _template(SLICE, template)
        fixed, labels, sources = _subject(SLICE, 0, template)
        points = np.argwhere(labels > 0)[::20]
        matches = sources[:, *points.T].T
        for side, image, landmarks in (("fixed", fixed, points), ("moving", moving, matches)):
            _save(np.float32(image), folder / side / f"{template}.nii.gz")
            file = folder / f"{side}_landmarks" / f"{template}.csv"
            file.parent.mkdir(exist_ok=True)
            np.savetxt(file, landmarks, delimiter=",", header="i,j", comments="")


WRITERS = {
    "oasis-2d": _brain_slices,
    "miccai2012-3d": _brain_volumes,
    "acdc-2d": partial(_heartbeats, n_patients=8),
    "sunnybrook-2d": partial(_heartbeats, n_patients=4),
    "histology-2d": partial(_heartbeats, n_patients=2),
    "headneck-ct-3d": lambda folder: _brain_volumes(folder / "images"),
    "retina-2d": _pairs_with_landmarks,
    "retina-centred-2d": _pairs_with_landmarks,
    "middlebury-2d": _pairs_with_landmarks,
}


@cache
def phantom_set(name: str) -> Path:
    """A folder that stands in for a real data set until this process ends."""
    folder = Path(tempfile.mkdtemp(prefix="regeval-phantoms-"))
    atexit.register(shutil.rmtree, folder)
    WRITERS[name](folder)
    return folder
