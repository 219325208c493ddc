"""Registrations of one group by five tools, from stiff to absurd. Each works on one thread.

A contender takes the group's images and the reference's index, and gives pull fields in voxels.
"""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
from peers import greedy_levels, silenced

import regeval
from regeval.registration.demons import register_demons
from regeval.studies.your_data import rank_shuffle

Contender = Callable[[np.ndarray, int], np.ndarray]

SHUFFLE = "pixel shuffle"
OURS = {"fluid": (0.15, 0.4, 1, 3), "pairwise": (0.3, 1.5), "groupwise": (1,)}
DEMONS_SIGMAS = (0.5, 1, 2, 4)
# The metric, and the smoothing of each update and of the whole field, in voxels.
GREEDY = (("NCC", 1, 0.3), ("NCC", 1.7, 0.7), ("NCC", 3, 0.5), ("NCC", 6, 1.5), ("SSD", 2, 0.7))
TV_L1_ATTACHMENTS = (5, 15, 60)


def _steps(image: np.ndarray) -> tuple[int, int, int]:
    """From coarse to fine. Whole volumes get fewer, to keep the benchmark within hours."""
    return (60, 40, 20) if image.size < 300_000 else (40, 20, 6)


def _by_regeval(images: np.ndarray, reference: int, *, method: str, stiffness: float) -> np.ndarray:
    name = regeval.open_stack(images).subject.item(reference)
    # The search that `fluid` starts from also judges pairs, and would favour it.
    method = method.replace("fluid", "plain-fluid")
    return regeval.register(images, method, reference=name, stiffness=stiffness).to_numpy()


def _by_demons(*, fixed: np.ndarray, moving: np.ndarray, sigma: float) -> np.ndarray:
    n_steps = 2 * _steps(fixed)[-1]
    return register_demons(fixed=fixed, moving=moving, sigma=sigma, n_steps=n_steps)


def _by_greedy(
    *, fixed: np.ndarray, moving: np.ndarray, metric: str, update: float, total: float
) -> np.ndarray:
    import picsl_greedy
    import SimpleITK as sitk

    tool = picsl_greedy.Greedy2D() if fixed.ndim == 2 else picsl_greedy.Greedy3D()
    radius = "x".join("2" * fixed.ndim) if metric == "NCC" else ""
    levels = greedy_levels(_steps(fixed), min(fixed.shape))
    command = f"-threads 1 -V 0 -i fixed moving -m {metric} {radius} -n {levels}"
    command += f" -s {update}vox {total}vox -o warp"
    images = {"fixed": sitk.GetImageFromArray(fixed), "moving": sitk.GetImageFromArray(moving)}
    with silenced():
        tool.execute(command, **images, warp=None)
    return sitk.GetArrayFromImage(tool["warp"])[..., ::-1]  # ITK's axes are NumPy's in reverse


def _by_ants(*, fixed: np.ndarray, moving: np.ndarray, **settings: object) -> np.ndarray:
    import ants

    pair = ants.from_numpy(fixed), ants.from_numpy(moving)
    with tempfile.TemporaryDirectory() as scratch:
        found = ants.registration(*pair, "SyNOnly", "Identity", f"{scratch}/", **settings)
        return ants.image_read(found["fwdtransforms"][0]).numpy()


def _by_tv_l1(*, fixed: np.ndarray, moving: np.ndarray, attachment: float) -> np.ndarray:
    from skimage.registration import optical_flow_tvl1

    return np.moveaxis(optical_flow_tvl1(fixed, moving, attachment=attachment), 0, -1)


def _each_to_the_reference(images: np.ndarray, reference: int, *, pair: Callable) -> np.ndarray:
    fields = _still(images, reference)
    for index, image in enumerate(images):
        if index != reference:
            fields[index] = pair(fixed=images[reference], moving=image)
    return fields


def _still(images: np.ndarray, reference: int) -> np.ndarray:
    return np.zeros((*images.shape, images.ndim - 1), np.float32)


def _ants_settings(image: np.ndarray) -> dict[str, dict]:
    squares = {"syn_metric": "meansquares", "reg_iterations": _steps(image), "flow_sigma": 0.5}
    # Its correlation is slow in volumes, so there it stops short of the finest level.
    steps = _steps(image) if image.ndim == 2 else (30, 15, 0)
    correlation = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": steps}
    return {"defaults": {}, "stiff": {"total_sigma": 3}, "squares": squares, "CC": correlation}


def contenders(image: np.ndarray) -> dict[str, Contender]:
    """By name, for a group of images like this one."""
    pairwise: dict[str, Callable] = {SHUFFLE: rank_shuffle}
    for sigma in DEMONS_SIGMAS:
        pairwise[f"demons {sigma:g}"] = partial(_by_demons, sigma=sigma)
    for metric, update, total in GREEDY:
        how = {"metric": metric, "update": update, "total": total}
        pairwise[f"Greedy {metric} {update:g} {total:g}"] = partial(_by_greedy, **how)
    for name, settings in _ants_settings(image).items():
        pairwise[f"ANTsPy {name}"] = partial(_by_ants, **settings)
    for attachment in TV_L1_ATTACHMENTS:
        pairwise[f"TV-L1 {attachment}"] = partial(_by_tv_l1, attachment=attachment)
    found: dict[str, Contender] = {"none": _still}
    for method, stiffnesses in OURS.items():
        for stiffness in stiffnesses:
            how = {"method": method, "stiffness": stiffness}
            found[f"regeval {method} {stiffness:g}"] = partial(_by_regeval, **how)
    for name, pair in pairwise.items():
        found[name] = partial(_each_to_the_reference, pair=pair)
    return found
