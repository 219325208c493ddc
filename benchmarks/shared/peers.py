"""Other tools' registrations, of files and of arrays. A tool is imported only when it is used."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.shared.settings import THREADS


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


def level_steps(image: np.ndarray) -> tuple[int, int, int]:
    """From coarse to fine. Whole volumes get fewer, to keep the benchmark within hours."""
    return (60, 40, 20) if image.size < 300_000 else (40, 20, 6)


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


def greedy_field(
    *, fixed: np.ndarray, moving: np.ndarray, metric: str, update: float, total: float
) -> np.ndarray:
    import picsl_greedy
    import SimpleITK as sitk

    tool = picsl_greedy.Greedy2D() if fixed.ndim == 2 else picsl_greedy.Greedy3D()
    radius = "x".join("2" * fixed.ndim) if metric == "NCC" else ""
    levels = greedy_levels(level_steps(fixed), min(fixed.shape))
    command = f"-threads 1 -V 0 -i fixed moving -m {metric} {radius} -n {levels}"
    command += f" -s {update}vox {total}vox -o warp"
    images = {"fixed": sitk.GetImageFromArray(fixed), "moving": sitk.GetImageFromArray(moving)}
    with silenced():
        tool.execute(command, **images, warp=None)
    return sitk.GetArrayFromImage(tool["warp"])[..., ::-1]  # ITK's axes are NumPy's in reverse


def ants_field(*, fixed: np.ndarray, moving: np.ndarray, **settings: object) -> np.ndarray:
    import ants

    pair = ants.from_numpy(fixed), ants.from_numpy(moving)
    with tempfile.TemporaryDirectory() as scratch:
        found = ants.registration(*pair, "SyNOnly", "Identity", f"{scratch}/", **settings)
        return ants.image_read(found["fwdtransforms"][0]).numpy()


def tv_l1_field(*, fixed: np.ndarray, moving: np.ndarray, attachment: float) -> np.ndarray:
    from skimage.registration import optical_flow_tvl1

    return np.moveaxis(optical_flow_tvl1(fixed, moving, attachment=attachment), 0, -1)


def ants_affine_field(images: np.ndarray) -> np.ndarray:
    """By ANTsPy's mutual information, as a field."""
    import ants

    with tempfile.TemporaryDirectory() as scratch:
        found = ants.registration(
            *map(ants.from_numpy, images), "AffineFast", outprefix=f"{scratch}/", random_seed=1
        )
        transform = ants.read_transform(found["fwdtransforms"][0])
    ndim = images.ndim - 1
    matrix = transform.parameters[:-ndim].reshape(ndim, ndim)
    centre = transform.fixed_parameters
    indices = np.moveaxis(np.indices(images.shape[1:]), 0, -1)
    matches = (indices - centre) @ matrix.T + centre + transform.parameters[-ndim:]
    return np.float32(matches - indices)
