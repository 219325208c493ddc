"""Registrations of one group by three tools, from stiff to absurd, kept in a folder."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import real_data

import regeval
from regeval.core.group import Group
from regeval.engine.tasks import compute, task
from regeval.registration.demons import register_demons
from regeval.registration.frame import aligned_frame
from regeval.studies.your_data import rank_shuffle
from regeval.warps.foreground import levels_of


def oasis(first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    subjects = real_data("oasis-2d") / "*"
    images = regeval.open_stack(subjects / "slice_norm.nii.gz")[first:stop]
    return images.to_numpy(), regeval.open_labels(subjects / "slice_seg24.nii.gz")[
        first:stop
    ].to_numpy()


def miccai(first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Affinely aligned at 2 mm and cut to the brain, so that every tool has the same start."""
    files = [
        f for f in sorted(real_data("miccai2012-3d").glob("*_SS.nii.gz")) if "1002" not in f.name
    ][first:stop]
    labels = regeval.open_subjects([str(f).replace("_SS", "_glm") for f in files], labels=True)
    frame = aligned_frame(
        Group.of(regeval.open_subjects(files)), "nearest", 2, None, align="always"
    )
    box = (slice(None), *map(slice, frame.corner, frame.corner + frame.box.shape))
    images = np.array([own.image for own in frame.aligned()])
    return images, regeval.warp(labels, frame.fields([None] * len(files))).to_numpy()[box]


def ants_field(*, fixed: np.ndarray, moving: np.ndarray, **settings: object) -> np.ndarray:
    import ants

    with tempfile.TemporaryDirectory() as scratch:
        found = ants.registration(
            *map(ants.from_numpy, (fixed, moving)), "SyNOnly", "Identity", f"{scratch}/", **settings
        )
        return ants.image_read(found["fwdtransforms"][0]).numpy()


def pairwise_methods(ndim: int) -> dict:
    steps = 40 if ndim == 2 else 15
    demons = {
        f"SimpleITK demons, sigma {s:g}": partial(register_demons, sigma=s, n_steps=steps)
        for s in (0.4, 0.6, 1, 2, 4)
    }
    correlation = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (60, 40, 20)}
    squares = {
        "syn_metric": "meansquares",
        "reg_iterations": (60, 40, 20) if ndim == 2 else (30, 15, 5),
    }
    syn = {
        "defaults": {},
        "total sigma 3": {"total_sigma": 3},
        "squares, flow sigma 0.5": {**squares, "flow_sigma": 0.5},
    }
    syn |= {"CC": correlation} if ndim == 2 else {}
    return {
        **demons,
        **{
            f"ANTsPy SyN, {name}": partial(ants_field, **settings) for name, settings in syn.items()
        },
        "pixel shuffle": rank_shuffle,
    }


OURS = [
    ("fluid", 0.15),
    ("fluid", 0.4),
    ("fluid", 1),
    ("fluid", 3),
    ("pairwise", 0.2),
    ("pairwise", 1),
    ("pairwise", 4),
    ("groupwise", 1),
]


def registrations(images: np.ndarray, folder: Path) -> dict[str, np.ndarray]:
    """Fields by name, all to the subject nearest the mean, but for the groupwise one."""
    scaled = np.float32([image / levels_of(image, "").bright for image in images])
    reference = int(np.argmin([np.linalg.norm(image - scaled.mean(axis=0)) for image in scaled]))
    name = regeval.open_stack(images).subject.item(reference)

    def ours(method: str, stiffness: float) -> np.ndarray:
        settings = {"reference": name, "stiffness": stiffness, "align": "always"}
        return regeval.register(images, method, **settings).to_numpy()

    def to_reference(method: partial) -> np.ndarray:
        work = [partial(method, fixed=scaled[reference], moving=image) for image in scaled]
        threaded = getattr(method, "func", None) is ants_field
        fields = np.array([w() for w in work] if threaded else compute([task(w) for w in work]))
        fields[reference] = 0
        return fields

    makers = {"none": lambda: np.zeros((*images.shape, images.ndim - 1), np.float32)}
    makers |= {f"regeval {method}, stiffness {s:g}": partial(ours, method, s) for method, s in OURS}
    makers |= {
        key: partial(to_reference, method)
        for key, method in pairwise_methods(images.ndim - 1).items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    for key, make in makers.items():
        if not (folder / f"{key}.npy").exists():
            np.save(folder / f"{key}.npy", make())
    return {key: np.load(folder / f"{key}.npy", mmap_mode="r") for key in makers}
