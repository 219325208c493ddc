"""The groups of images that the notebooks run on: bundled, downloaded or the user's own."""

import os
import tarfile
import tempfile
from pathlib import Path

import xarray as xr

from regeval.api.opening import open_labels, open_stack, open_subjects
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.io.paths import DATA
from regeval.io.tables import read_label_names
from regeval.output.files import make_folder
from regeval.stack.group import Group
from regeval.studies.classes import ATLAS_TABLE
from regeval.studies.cohort import Cohort, by_subject
from regeval.studies.simulate import SLICE_LEVEL, simulate_cohort, slices_at

OASIS_URL = "https://surfer.nmr.mgh.harvard.edu/ftp/data/neurite/data/neurite-oasis.2d.v1.0.tar"
OASIS_CHECKSUM = "md5:c9ae5864f250c7e4b8d83a104e51ae8e"

DESCRIPTIONS = {
    "simulated-2d": "simulated slices",
    "simulated-3d": "simulated brains",
    "real-slices": "real slices (ANTsPy)",
    "oasis-2d": "real slices (OASIS-1)",
}


def _download_oasis(url: str, checksum: str, folder: Path) -> str:
    """The path of the archive, which is saved in `folder`."""
    import pooch

    advice = f"Get {url} another way, unpack it, and set REGEVAL_OASIS_2D to that folder"
    show_progress = os.environ.get("REGEVAL_PROGRESS") != "0"
    downloader = pooch.HTTPDownloader(timeout=30, progressbar=show_progress)
    try:
        return pooch.retrieve(url, checksum, Path(url).name, folder, downloader=downloader)
    except OSError as error:
        raise InputError(
            f"oasis-2d could not be downloaded ({type(error).__name__}). {advice}"
        ) from error
    except ValueError as error:
        raise InputError(f"the oasis-2d download does not match its checksum. {advice}") from error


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
    if not folder.is_dir():
        archive = _download_oasis(url, checksum, cache)
        _unpack(archive, folder)
    return folder


def simulated(
    n_subjects: int, ndim: int = 2, voxel_size: float | None = None, seed: int = 0
) -> Cohort:
    """A seeded, simulated cohort, roughly aligned, from the bundled template.

    Voxels are 1 mm in 2D and 2 mm in 3D by default.
    """
    if ndim not in (2, 3):
        raise InputError(f"ndim must be 2 or 3, not {ndim!r}")
    template = open_stack(DATA / "template_t1.nii.gz")
    atlas = open_labels(DATA / "template_labels.nii.gz")
    n_subjects = check_count("n_subjects", n_subjects, 1)
    default_size = 1 if ndim == 2 else 2
    voxel_size = check_positive("voxel_size", voxel_size or default_size)
    seed = check_count("seed", seed, 0)
    images, labels = simulate_cohort(template, atlas, n_subjects, ndim, voxel_size, seed)
    names = read_label_names(ATLAS_TABLE)
    return Cohort(by_subject(images), by_subject(labels), DESCRIPTIONS[f"simulated-{ndim}d"], names)


def neighbouring_slices(gap: float, size: int = 129) -> xr.DataArray:
    """Two axial slices of the bundled template, `gap` mm apart, as 8-bit images of this `size`."""
    size = check_count("size", size, 16)
    template = open_stack(DATA / "template_t1.nii.gz")
    top = SLICE_LEVEL + check_positive("the gap", gap)
    if top > template.sizes["z"] - 1:
        raise InputError(f"a gap of {gap:g} mm leads out of the template")
    return slices_at(template, [SLICE_LEVEL, top], size)


def _labels_of(images: dict[str, xr.DataArray], pattern: str) -> dict[str, xr.DataArray]:
    """Each image's label map, under the image's name."""
    labels = open_subjects(pattern, labels=True)
    order = Group.of(images).matches_in(Group.of(labels), "labels")
    maps = list(labels.values())
    return {name: maps[index] for name, index in zip(images, order, strict=True)}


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
    maps = _labels_of(subjects, labels) if labels else None
    return Cohort(subjects, maps, description, names).first(n_subjects)
