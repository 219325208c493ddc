"""Overlap and time of the registration methods on real brains.

python benchmarks/registration.py slices [METHOD...]    36 OASIS slices
python benchmarks/registration.py volumes               12 MICCAI brains at 2 mm, against ANTs
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from anatomies import OASIS
from common import real_data, report
from labelled_groups import as_supplied

import regeval
from regeval.registration.methods import METHODS
from regeval.warps.jacobian import least_corner_determinant


def slices(methods: list[str]) -> None:
    images, labels = as_supplied(OASIS, slice(0, 36))
    for method in methods or METHODS:
        regeval.register(images[:2], method, stiffness=8)  # compile
        start = time.perf_counter()
        fields = regeval.register(images, method).compute()
        elapsed = time.perf_counter() - start
        overlap = regeval.generalised_overlap(regeval.warp(labels, fields, interpolation="nearest"))
        least = min(least_corner_determinant(field).min() for field in fields.to_numpy())
        print(
            f"{method}: overlap {float(overlap.value):.3f}, {elapsed:.0f} s, least Jacobian "
            f"{least:.3f}",
            flush=True,
        )


def overlap_of_shared_labels(warped: np.ndarray) -> str:
    shared = sorted(set.intersection(*(set(np.unique(one)) for one in warped)))
    overlap = regeval.generalised_overlap(np.where(np.isin(warped, shared), warped, 0))
    return f"overlap {float(overlap.value):.3f} ({len(shared) - 1} labels)"


def volumes(scratch: Path) -> None:
    """Both tools get the same 2 mm files. Their fields pull the labels from 1 mm."""
    import ants

    files = [
        f for f in sorted(real_data("miccai2012-3d").glob("*_SS.nii.gz")) if "1002" not in f.name
    ][:12]
    labels = regeval.open_subjects([str(f).replace("_SS", "_glm") for f in files], labels=True)
    small = [ants.resample_image(ants.image_read(str(file)), (2, 2, 2)) for file in files]
    for file, image in zip(files, small, strict=True):
        ants.image_write(image, str(scratch / file.name))
    images = regeval.open_subjects(scratch)
    regeval.register(dict(list(images.items())[:2]), voxel_size=8)  # compile
    times = {}
    rivals = ("affine", "Affine", "*.mat"), ("plain-fluid", "SyN", "*1Warp.nii.gz")
    for method, peer, pattern in rivals:
        start = time.perf_counter()
        fields = regeval.register(images, method, reference="1000").compute()
        times[method] = time.perf_counter() - start
        print(
            f"regeval {method}: {overlap_of_shared_labels(regeval.warp(labels, fields).to_numpy())}"
        )
        (scratch / peer).mkdir()
        start = time.perf_counter()
        for name, image in list(zip(images, small, strict=True))[1:]:
            ants.registration(small[0], image, peer, outprefix=str(scratch / peer / f"{name}_"))
        times[peer] = time.perf_counter() - start
        theirs = regeval.open_fields(scratch / peer / pattern, reference=scratch / files[0].name)
        moved = regeval.warp(dict(list(labels.items())[1:]), theirs)
        warped = np.concatenate([regeval.warp({"1000": labels["1000"]}, fields[:1]), moved])
        print(f"ANTsPy {peer}: {overlap_of_shared_labels(warped)}")
        report(f"{method}, 11 registrations", times[method], f"ANTsPy {peer}", times[peer])


if __name__ == "__main__":
    if sys.argv[1:2] == ["slices"]:
        slices(sys.argv[2:])
    elif sys.argv[1:] == ["volumes"]:
        with tempfile.TemporaryDirectory() as folder:
            volumes(Path(folder))
    else:
        raise SystemExit(__doc__)
