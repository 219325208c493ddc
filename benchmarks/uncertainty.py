"""How often equal methods give a winner, and how often a perturbed subject is the top outlier."""

import numpy as np
from anatomies import OASIS
from labelled_groups import as_supplied

import regeval
from regeval.engine.tasks import compute, task

N_COMPARISONS, N_TRIALS, GROUP = 200, 10, 20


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


def main() -> None:
    images, _ = as_supplied(OASIS, slice(120, 200))
    fields = regeval.register(images, "groupwise", align="always").to_numpy()
    errors = regeval.perturb(np.zeros((200, *images.shape[1:]), np.float32), 1.0).pull.to_numpy()
    settings = {"images": images, "fields": fields, "errors": errors}
    for title, worse, count in (
        ("equal methods", 1, N_COMPARISONS),
        ("errors twice as large", 2, 20),
    ):
        plain, misfit = np.sum(
            compute([task(winners, seed=s, worse=worse, **settings) for s in range(count)]), axis=0
        )
        print(
            f"{title}: a winner in {plain} (plain) and {misfit} (misfit) of {count} comparisons",
            flush=True,
        )

    images, _ = as_supplied(OASIS, slice(200, 236))
    fields, found = (
        regeval.register(images, "groupwise", align="always").to_numpy(),
        np.zeros(2, int),
    )
    for trial in range(N_TRIALS):
        subject, perturbed = np.random.default_rng(trial).integers(len(images)), fields.copy()
        pull = regeval.perturb(images[:1], 3.0, seed=trial).pull.to_numpy()
        perturbed[subject] = regeval.compose(pull, fields[subject][None])[0]
        plain = regeval.compare({"a": regeval.warp(images, perturbed)}, diagnose=False)
        found += [
            result.subject_score.to_numpy().argmax() == subject
            for result in (plain, regeval.robust_specificity(images, perturbed))
        ]
    print(
        f"the perturbed subject is the top outlier in {found[0]} (plain) and {found[1]} "
        f"(robust) of {N_TRIALS} trials"
    )


if __name__ == "__main__":
    main()
