"""Greedy and ANTsPy, each registering a folder of images to one of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
from common import THREADS


@contextmanager
def silenced() -> Iterator[None]:
    """Greedy prints from C++."""
    stdout = os.dup(1)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def greedy_levels(steps: tuple[int, int, int], thinnest: int) -> str:
    """Greedy fails on a level that is under four voxels thick."""
    levels = zip(steps, (4, 2, 1), strict=True)
    return "x".join(str(n_steps) for n_steps, stride in levels if thinnest >= 4 * stride)


def greedy(fixed: Path, moving: Path, out: Path, *, with_affine: bool) -> None:
    """Local correlation, with about its default smoothing. Writes one dense field."""
    import picsl_greedy

    ndim = nib.load(fixed).ndim
    thinnest = min(*nib.load(fixed).shape, *nib.load(moving).shape)
    levels = greedy_levels((60, 40, 20), thinnest)
    tool = picsl_greedy.Greedy2D if ndim == 2 else picsl_greedy.Greedy3D
    shared = f"-threads {THREADS} -V 0"
    pair = f"{shared} -i {fixed} {moving} -m NCC {'x'.join('2' * ndim)} -n {levels}"
    deform = f"{pair} -s 1.7vox 0.7vox"
    warp = out / moving.name
    matrix = out / ".affine.mat"
    commands = [f"{deform} -o {warp}"]
    if with_affine:
        commands = [
            f"{shared} -i {fixed} {moving} -moments 1 -o {matrix}",
            f"{pair} -a -dof 12 -ia {matrix} -o {matrix}",
            f"{deform} -it {matrix} -o {warp}",
            f"{shared} -rf {fixed} -r {warp} {matrix} -rc {warp}",
        ]
    with silenced():
        for command in commands:
            tool().execute(command)


def ants_syn(fixed: Path, moving: Path, out: Path, *, with_affine: bool) -> None:
    """SyN with its defaults. Writes a warp and an affine."""
    import ants

    pair = ants.image_read(str(fixed)), ants.image_read(str(moving))
    prefix = str(out / moving.name.replace(".nii.gz", "_"))
    if with_affine:
        ants.registration(*pair, "SyN", outprefix=prefix, random_seed=1)
    else:
        ants.registration(*pair, "SyNOnly", initial_transform="Identity", outprefix=prefix)
