"""How often equal methods give a winner, and how often a perturbed subject is the top outlier."""

import argparse

import numpy as np

import regeval
from benchmarks.shared.anatomies import OASIS
from benchmarks.shared.groups import as_supplied
from benchmarks.shared.settings import sized
from regeval.engine.tasks import compute, task

N_EQUAL = sized(200, tiny=2)  # comparisons
N_UNEQUAL = sized(20, tiny=2)
N_OUTLIER_TRIALS = sized(10, tiny=1)
N_ERRORS = sized(200, tiny=16)
GROUP = sized(20, tiny=8)
FOR_WINNERS = sized(slice(120, 200), tiny=slice(10))
FOR_OUTLIERS = sized(slice(200, 236), tiny=slice(8, 16))


def winners(
    *, images: np.ndarray, fields: np.ndarray, errors: np.ndarray, seed: int, worse: float
) -> tuple[bool, bool]:
    """Two methods add errors from one pool to a good registration of a random group."""
    rng = np.random.default_rng(seed)
    own = rng.choice(len(images), GROUP, replace=False)
    pair = {}
    for name, size in (("a", 1), ("b", worse)):
        sizes = size * rng.lognormal(0, 0.3, (GROUP, 1, 1, 1)).astype(np.float32)
        pair[name] = fields[own] + sizes * errors[rng.choice(len(errors), GROUP)]
    originals = images[own]
    plain = {
        name: regeval.warp(originals, one).compute(scheduler="synchronous")
        for name, one in pair.items()
    }
    results = (
        regeval.compare(plain, diagnose=False),
        regeval.compare(dict.fromkeys(pair, originals), fields=pair, diagnose=False),
    )
    return tuple(bool(result.winner) for result in results)


def _registered(subjects: slice) -> tuple[np.ndarray, np.ndarray]:
    images, _ = as_supplied(OASIS, subjects)
    return images, regeval.register(images, "groupwise", align="always").to_numpy()


def _count_winners() -> None:
    images, fields = _registered(FOR_WINNERS)
    blank = np.zeros((N_ERRORS, *images.shape[1:]), np.float32)
    errors = regeval.perturb(blank, 1.0).pull.to_numpy()
    pools = {"images": images, "fields": fields, "errors": errors}
    trials = (("equal methods", 1, N_EQUAL), ("errors twice as large", 2, N_UNEQUAL))
    for title, worse, count in trials:
        tasks = [task(winners, seed=seed, worse=worse, **pools) for seed in range(count)]
        plain, misfit = np.sum(compute(tasks), axis=0)
        print(
            f"{title}: a winner in {plain} (plain) and {misfit} (misfit) of {count} comparisons",
            flush=True,
        )


def _count_outliers() -> None:
    images, fields = _registered(FOR_OUTLIERS)
    found = np.zeros(2, int)
    for trial in range(N_OUTLIER_TRIALS):
        subject = np.random.default_rng(trial).integers(len(images))
        pull = regeval.perturb(images[:1], 3.0, seed=trial).pull.to_numpy()
        perturbed = fields.copy()
        perturbed[subject] = regeval.compose(pull, fields[subject][None])[0]
        plain = regeval.compare({"a": regeval.warp(images, perturbed)}, diagnose=False)
        robust = regeval.robust_specificity(images, perturbed)
        found += [one.subject_score.to_numpy().argmax() == subject for one in (plain, robust)]
    print(
        f"the perturbed subject is the top outlier in {found[0]} (plain) and {found[1]} "
        f"(robust) of {N_OUTLIER_TRIALS} trials"
    )


def run(options: argparse.Namespace) -> None:
    _count_winners()
    _count_outliers()
