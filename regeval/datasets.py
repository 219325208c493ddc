"""The groups of images that the notebooks run on: simulated, bundled, downloaded or your own."""

import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.api.opening import open_labels, open_stack, open_subjects
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.io.paths import DATA
from regeval.io.tables import read_label_names
from regeval.output.files import make_folder
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.stacks import grid_of, make_stack
from regeval.studies.classes import ATLAS_TABLE
from regeval.studies.cohort import Cohort, by_subject
from regeval.warps import resample

OASIS_URL = "https://surfer.nmr.mgh.harvard.edu/ftp/data/neurite/data/neurite-oasis.2d.v1.0.tar"
OASIS_CHECKSUM = "md5:c9ae5864f250c7e4b8d83a104e51ae8e"

DESCRIPTIONS = {
    "simulated-2d": "simulated slices",
    "simulated-3d": "simulated brains",
    "real-slices": "real slices (ANTsPy)",
    "oasis-2d": "real slices (OASIS-1)",
}

# A simulated cohort is one labelled template, varied in shape, contrast, bias and noise.
SLICE_LEVEL = 88  # the template's axial slice through the caudate, putamen and thalamus
SLICE_SPREAD = 1.5  # mm between subjects, which varies the structures that a slice shows
SHAPE_SCALES = ((24.0, 2.0), (8.0, 1.0))  # mm: the smoothness and the size of each random flow
POSE_SPREAD = 0.025
POSE_SHIFT = 1.5  # mm
GAIN_SPREAD = 0.15
GAMMA_SPREAD = 0.1
BIAS_SPREAD = 0.04
NOISE = 0.015
LATTICE = 4.0  # mm between the nodes of the random fields


def _unpack(archive: str, folder: Path) -> None:
    """The folder appears whole, or not at all."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        unpacked = Path(scratch, folder.name)
        tar.extractall(unpacked)
        if not folder.is_dir():  # another run may have got there first
            unpacked.rename(folder)


def fetch_oasis(url: str = OASIS_URL, checksum: str = OASIS_CHECKSUM) -> Path:
    """The folder of OASIS subjects: the user's, the cached one, or one downloaded now."""
    if supplied := os.environ.get("REGEVAL_OASIS_2D"):
        return Path(supplied).expanduser()
    import pooch

    cache = Path(os.environ.get("REGEVAL_CACHE") or pooch.os_cache("regeval")).expanduser()
    folder = make_folder(cache) / "oasis-2d"
    if folder.is_dir():
        return folder
    advice = f"Get {url} another way, unpack it, and set REGEVAL_OASIS_2D to that folder"
    show_progress = os.environ.get("REGEVAL_PROGRESS") != "0"
    downloader = pooch.HTTPDownloader(timeout=30, progressbar=show_progress)
    try:
        archive = pooch.retrieve(url, checksum, Path(url).name, cache, downloader=downloader)
    except OSError as error:
        raise InputError(
            f"oasis-2d could not be downloaded ({type(error).__name__}). {advice}"
        ) from error
    except ValueError as error:
        raise InputError(f"the oasis-2d download does not match its checksum. {advice}") from error
    _unpack(archive, folder)
    return folder


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width / LATTICE, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _flowed(rng: np.random.Generator, points: np.ndarray, lattice: tuple[int, ...]) -> np.ndarray:
    """The points after a random, smooth flow in millimetres, which is a sum over SHAPE_SCALES."""
    flow = np.zeros((*lattice, len(lattice)))
    for width, size in SHAPE_SCALES:
        components = [_smooth_noise(rng, lattice, width) for _ in lattice]
        flow += size * np.stack(components, axis=-1)
    step = np.asarray(flow / 4, np.float32)
    for _ in range(4):  # small steps along a smooth flow do not fold
        points = points + resample.linear(step, points / LATTICE, extend=True)
    return points


def _posed(rng: np.random.Generator, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    ndim = len(centre)
    pose = np.eye(ndim) + POSE_SPREAD * rng.standard_normal((ndim, ndim))
    shift = POSE_SHIFT * rng.standard_normal(ndim)
    return (points - centre) @ pose + centre + shift


def _scanned(rng: np.random.Generator, anatomy: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The image, with a random contrast, noise and gain."""
    gamma = np.exp(GAMMA_SPREAD * rng.standard_normal())
    clean = anatomy**gamma
    in_foreground = clean > 0.01
    noise = NOISE * rng.standard_normal(clean.shape) * in_foreground
    noisy = clean * np.exp(BIAS_SPREAD * bias) + noise
    gain = 200 * np.exp(GAIN_SPREAD * rng.standard_normal())
    return (gain * np.abs(noisy)).astype(np.float32)


def simulated(
    n_subjects: int, ndim: int = 2, voxel_size: float | None = None, seed: int = 0
) -> Cohort:
    """A seeded, simulated cohort, roughly aligned, from the bundled template.

    Voxels are 1 mm in 2D and 2 mm in 3D by default. Subject i is the same in a cohort of any size.
    """
    if ndim not in (2, 3):
        raise InputError(f"ndim must be 2 or 3, not {ndim!r}")
    template = open_stack(DATA / "template_t1.nii.gz")
    atlas = open_labels(DATA / "template_labels.nii.gz")
    n_subjects = check_count("n_subjects", n_subjects, 1)
    default_size = 1 if ndim == 2 else 2
    voxel_size = check_positive("voxel_size", voxel_size or default_size)
    seed = check_count("seed", seed, 0)

    source = grid_of(template)
    affine = source.affine @ np.diag([voxel_size] * ndim + [1.0] * (4 - ndim))
    if ndim == 2:
        affine[:, 3] += SLICE_LEVEL * affine[:, 2]
    shape = tuple(int(size / voxel_size) for size in source.shape[:ndim])
    grid = Grid(shape, affine)
    intensities = template.to_numpy()[0] / 255
    if voxel_size > 1:
        intensities = ndimage.gaussian_filter(intensities, (voxel_size - 1) / 2)
    regions = atlas.to_numpy()[0]
    extent = intensities.shape[:ndim]
    lattice = tuple(int(size / LATTICE) + 2 for size in extent)

    def subject(index: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, index])
        points = grid.indices() * voxel_size
        bias = resample.linear(_smooth_noise(rng, lattice, 40.0), points / LATTICE, extend=True)
        points = _flowed(rng, points, lattice)
        points = _posed(rng, points, centre=np.array(extent) / 2)
        if ndim == 2:
            level = SLICE_LEVEL + SLICE_SPREAD * rng.standard_normal()
            points = np.concatenate([points, np.full((*shape, 1), level)], axis=-1)
        image = _scanned(rng, resample.linear(intensities, points), bias)
        return image, resample.nearest(regions, points)

    tasks = [task(subject, index) for index in range(n_subjects)]
    scans = zip(*compute(tasks, "Simulating"), strict=True)
    names = [f"simulated-{index:03d}" for index in range(n_subjects)]
    images, labels = (by_subject(make_stack(np.stack(arrays), grid, names)) for arrays in scans)
    return Cohort(images, labels, DESCRIPTIONS[f"simulated-{ndim}d"], read_label_names(ATLAS_TABLE))


def neighbouring_slices(gap: float, size: int = 129) -> xr.DataArray:
    """Two axial slices of the bundled template, `gap` mm apart, as 8-bit images of this `size`."""
    size = check_count("size", size, 16)
    template = open_stack(DATA / "template_t1.nii.gz")
    top = SLICE_LEVEL + check_positive("the gap", gap)
    if top > template.sizes["z"] - 1:
        raise InputError(f"a gap of {gap:g} mm leads out of the template")
    levels = [SLICE_LEVEL, top]
    volume = template.to_numpy()[0]
    pixel_size = 1.1 * max(volume.shape[:2]) / size  # with room for the brain to be shifted
    width = max(pixel_size - 1, 0) / 2
    smooth = ndimage.gaussian_filter(volume, (width, width, 0))
    grid = Grid((size, size), grid_of(template).affine @ np.diag([pixel_size, pixel_size, 1, 1]))
    points = (grid.indices() - (size - 1) / 2) * pixel_size + (np.array(volume.shape[:2]) - 1) / 2
    planes = [np.dstack([points, np.full(grid.shape, level)]) for level in levels]
    slices = np.rint([resample.linear(smooth, plane) for plane in planes])
    return make_stack(slices.astype(np.uint8), grid, [f"z = {level:g}" for level in levels])


def load_cohort(
    data: str = "simulated-2d",
    n_subjects: int = 36,
    *,
    images: str = "",
    labels: str = "",
    seed: int = 0,
) -> Cohort:
    """The first `n_subjects`, or as many as there are, of a named data set or of your own files.

    Parameters
    ----------
    data
        "simulated-2d", "simulated-3d", "real-slices" (six, without labels) or "oasis-2d".
    n_subjects
        The most subjects to take.
    images, labels
        Patterns for your own files, which take the place of `data`.
    seed
        The seed of a simulated cohort.
    """
    n_subjects = check_count("n_subjects", n_subjects, 1)
    description = "supplied images"
    names = {}
    if labels and not images:
        raise InputError("labels were given without images")
    if not images:
        check_choice("data set", data, DESCRIPTIONS)
        description = DESCRIPTIONS[data]
        if data.startswith("simulated"):
            ndim = 3 if data == "simulated-3d" else 2
            return simulated(n_subjects, ndim, seed=seed)
        if data == "real-slices":
            images = str(DATA / "slices")
        else:
            folder = fetch_oasis()
            images = str(folder / "*" / "slice_norm.nii.gz")
            labels = str(folder / "*" / "slice_seg24.nii.gz")
            names_file = folder / "seg24_labels.txt"
            if names_file.is_file():
                names = read_label_names(names_file)
    subjects = open_subjects(images)
    maps = None
    if labels:
        opened = open_subjects(labels, labels=True)
        order = Group.of(subjects).matches_in(Group.of(opened), "labels")
        stacks = list(opened.values())
        maps = {name: stacks[index] for name, index in zip(subjects, order, strict=True)}
    return Cohort(subjects, maps, description, names).first(n_subjects)
