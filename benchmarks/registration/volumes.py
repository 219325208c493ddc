"""`affine` and `plain-fluid` beside ANTsPy, on 12 MICCAI brains at 2 mm.

Both tools get the same 2 mm files. Their fields pull the labels from 1 mm.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr
from nibabel.processing import resample_to_output

import regeval
from benchmarks.shared.data import brain_files, labels_file
from benchmarks.shared.settings import sized, uses_peers
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import timed

N_SUBJECTS = 12
REFERENCE = "1000"
# For each method: ANTsPy's counterpart, and the files that hold its transforms.
COUNTERPARTS = {"affine": ("Affine", "*.mat"), "plain-fluid": ("SyN", "*1Warp.nii.gz")}


def overlap_of_shared_labels(warped: np.ndarray) -> str:
    shared = sorted(set.intersection(*(set(np.unique(one)) for one in warped)))
    overlap = regeval.generalised_overlap(np.where(np.isin(warped, shared), warped, 0))
    return f"overlap {float(overlap.value):.3f} ({len(shared) - 1} labels)"


def _write_at_2_mm(file: Path, scratch: Path) -> None:
    if uses_peers():
        import ants

        small = ants.resample_image(ants.image_read(str(file)), (2, 2, 2))
        ants.image_write(small, str(scratch / file.name))
    else:
        nib.save(resample_to_output(nib.load(file), 2, order=1), scratch / file.name)


def _by_ants(files: list[Path], names: list[str], method: str) -> tuple[xr.DataArray, float]:
    """The fields from all files but the first to the first, and the seconds that they took."""
    import ants

    transform, pattern = COUNTERPARTS[method]
    out = files[0].parent / transform
    out.mkdir()
    fixed, *others = (ants.image_read(str(file)) for file in files)

    def register_all() -> None:
        for name, moving in zip(names[1:], others, strict=True):
            ants.registration(fixed, moving, transform, outprefix=str(out / f"{name}_"))

    _, elapsed = timed(register_all)
    return regeval.open_fields(out / pattern, reference=files[0]), elapsed


def _measure(method: str, images: dict, labels: dict, small_files: list[Path]) -> None:
    fields, ours = timed(lambda: regeval.register(images, method, reference=REFERENCE).compute())
    warped = regeval.warp(labels, fields).to_numpy()
    print(f"regeval {method}: {overlap_of_shared_labels(warped)}")
    peer_name = f"ANTsPy {COUNTERPARTS[method][0]}"
    peer = None
    if uses_peers():
        theirs, peer = _by_ants(small_files, list(images), method)
        moved = regeval.warp(dict(list(labels.items())[1:]), theirs)
        still = regeval.warp({REFERENCE: labels[REFERENCE]}, fields[:1])
        print(f"{peer_name}: {overlap_of_shared_labels(np.concatenate([still, moved]))}")
    print_times(f"{method}, {len(images) - 1} registrations", ours, peer_name, peer)


def run(options: argparse.Namespace) -> None:
    # Scan 1002 has a bright marker outside the brain.
    files = [file for file in brain_files() if "1002" not in file.name][:N_SUBJECTS]
    labels = regeval.open_subjects([labels_file(file) for file in files], labels=True)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for file in files:
            _write_at_2_mm(file, scratch)
        images = regeval.open_subjects(scratch)
        regeval.register(dict(list(images.items())[:2]), voxel_size=sized(8, tiny=2))  # compile
        for method in COUNTERPARTS:
            _measure(method, images, labels, [scratch / file.name for file in files])
