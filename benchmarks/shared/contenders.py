"""Registrations of one group by five tools, from stiff to absurd. Each works on one thread.

A contender takes the group's images and the reference's index, and gives pull fields in voxels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import regeval
from benchmarks.shared.peers import ants_field, greedy_field, level_steps, tv_l1_field
from benchmarks.shared.settings import sized, uses_peers
from regeval.studies.metric_study import register_demons
from regeval.studies.your_data import rank_shuffle

Contender = Callable[[np.ndarray, int], np.ndarray]

SHUFFLE = "pixel shuffle"
OURS = sized(
    {"fluid": (0.15, 0.4, 1, 3), "pairwise": (0.3, 1.5), "groupwise": (1,)}, tiny={"fluid": (1,)}
)
DEMONS_SIGMAS = sized((0.5, 1, 2, 4), tiny=(0.5, 2, 4))
# The metric, and the smoothing of each update and of the whole field, in voxels.
GREEDY = (("NCC", 1, 0.3), ("NCC", 1.7, 0.7), ("NCC", 3, 0.5), ("NCC", 6, 1.5), ("SSD", 2, 0.7))
TV_L1_ATTACHMENTS = (5, 15, 60)
# A smooth and good method, from which some experiments derive worse ones.
STIFF = "Greedy NCC 6 1.5" if uses_peers() else "demons 4"


def _by_regeval(images: np.ndarray, reference: int, *, method: str, stiffness: float) -> np.ndarray:
    name = regeval.open_stack(images).subject.item(reference)
    # The search that `fluid` starts from also judges pairs, and would favour it.
    method = method.replace("fluid", "plain-fluid")
    return regeval.register(images, method, reference=name, stiffness=stiffness).to_numpy()


def _by_demons(*, fixed: np.ndarray, moving: np.ndarray, sigma: float) -> np.ndarray:
    n_steps = 2 * level_steps(fixed)[-1]
    return register_demons(fixed=fixed, moving=moving, sigma=sigma, n_steps=n_steps)


def _each_to_the_reference(images: np.ndarray, reference: int, *, pair: Callable) -> np.ndarray:
    fields = _still(images, reference)
    for index, image in enumerate(images):
        if index != reference:
            fields[index] = pair(fixed=images[reference], moving=image)
    return fields


def _still(images: np.ndarray, reference: int) -> np.ndarray:
    return np.zeros((*images.shape, images.ndim - 1), np.float32)


def _ants_settings(image: np.ndarray) -> dict[str, dict]:
    squares = {"syn_metric": "meansquares", "reg_iterations": level_steps(image), "flow_sigma": 0.5}
    # Its correlation is slow in volumes, so there it stops short of the finest level.
    steps = level_steps(image) if image.ndim == 2 else (30, 15, 0)
    correlation = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": steps}
    return {"defaults": {}, "stiff": {"total_sigma": 3}, "squares": squares, "CC": correlation}


def _peers(image: np.ndarray) -> dict[str, Callable]:
    pairwise: dict[str, Callable] = {}
    for metric, update, total in GREEDY:
        how = {"metric": metric, "update": update, "total": total}
        pairwise[f"Greedy {metric} {update:g} {total:g}"] = partial(greedy_field, **how)
    for name, settings in _ants_settings(image).items():
        pairwise[f"ANTsPy {name}"] = partial(ants_field, **settings)
    for attachment in TV_L1_ATTACHMENTS:
        pairwise[f"TV-L1 {attachment}"] = partial(tv_l1_field, attachment=attachment)
    return pairwise


def contenders(image: np.ndarray) -> dict[str, Contender]:
    """By name, for a group of images like this one."""
    pairwise: dict[str, Callable] = {SHUFFLE: rank_shuffle}
    for sigma in DEMONS_SIGMAS:
        pairwise[f"demons {sigma:g}"] = partial(_by_demons, sigma=sigma)
    if uses_peers():
        pairwise |= _peers(image)
    found: dict[str, Contender] = {"none": _still}
    for method, stiffnesses in OURS.items():
        for stiffness in stiffnesses:
            how = {"method": method, "stiffness": stiffness}
            found[f"regeval {method} {stiffness:g}"] = partial(_by_regeval, **how)
    for name, pair in pairwise.items():
        found[name] = partial(_each_to_the_reference, pair=pair)
    return found


def available(*names: str) -> list[str]:
    """Those of the names that this run has, since it may be tiny or without peers."""
    present = contenders(np.zeros((2, 2)))
    return [name for name in names if name in present]
