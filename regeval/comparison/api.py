"""Scoring several registrations of one group on equal terms, and saying how sure the ranking is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.diagnostics import method_signs, trust_warnings
from regeval.comparison.entrants import Entrant, entrants_of, shared_models
from regeval.comparison.intervals import HALF_SAMPLES, paired_intervals, subject_replicates
from regeval.comparison.ranking import ranked
from regeval.core.stacks import StackLike, as_mask, sources_of, subjects_of
from regeval.errors import InputError, check_choice, check_count, check_positive, warn
from regeval.measures.mixture import component_of, mixture_estimate
from regeval.measures.neighbours import Estimate, Search
from regeval.measures.overlap import WEIGHTINGS, generalised_overlap
from regeval.measures.regions import regional_specificity
from regeval.measures.specificity import NORMS
from regeval.measures.subjects import subject_scores
from regeval.models.context import Context
from regeval.warps.groups import Group, fields_with

# The dim is not called `method`, which `sel` would take for its own argument.
DIM = "registration"


@dataclass(frozen=True)
class _Scorer:
    norm: str
    search: Search
    n_modes: int | None

    def __call__(self, products: np.ndarray, members: np.ndarray, seed: int) -> Estimate:
        search = (
            replace(self.search, k=min(self.search.k, len(members)))
            if self.search.measure == "specificity"
            else self.search
        )
        return mixture_estimate(products, members, self.norm, search, seed, self.n_modes)


def _robust_products(
    entrants: dict[str, Entrant], mask: np.ndarray | None, scale: float | None
) -> tuple[list[np.ndarray], dict[str, Any], float | None]:
    contexts: dict[int, Context] = {}
    found = []
    for one in entrants.values():
        assert one.originals is not None and one.fields is not None
        if id(one.originals) not in contexts:
            contexts[id(one.originals)] = Context.of(
                fields_with(one.originals, one.fields, "originals")[1], scale
            )
        scale = contexts[id(one.originals)].scale
        found.append(contexts[id(one.originals)].products(one.fields, mask))
    return (
        [products for products, _ in found],
        {"coverage": (DIM, [own.mean() for _, own in found])},
        scale,
    )


def _overlaps(
    entrants: dict[str, Entrant], weighting: str, mask: np.ndarray | None
) -> tuple[dict[str, Any], dict[str, set]]:
    found = {
        name: generalised_overlap(one.labels, weighting, one.images, mask=mask)
        for name, one in entrants.items()
        if one.labels is not None
    }
    if not found:
        return {}, {}
    dices = {
        name: xr.Dataset({"value": one.dice, "stderr": one.dice_stderr})
        for name, one in found.items()
    }
    variables = ranked("overlap", list(map(found.get, entrants)), True) | ranked(
        "dice", list(map(dices.get, entrants)), True
    )
    return variables, {name: set(one.label.values.tolist()) for name, one in found.items()}


def _where(
    entrants: dict[str, Entrant], voxels: np.ndarray, regions: Any, scorer: _Scorer, seed: int
) -> xr.Dataset:
    """Each method's mean and variance images, scores by region, and signs of trouble."""
    rows = []
    for one in entrants.values():
        row = regional_specificity(
            one.images, regions, scorer.search.n_samples, scorer.norm, voxels, seed
        )
        if regions is not None:
            row = row.rename(value="region_specificity", stderr="region_specificity_stderr")
        rows.append(row.assign(method_signs(one.images, one.fields, voxels)))
    return xr.concat(rows, DIM)


def compare(
    stacks: Mapping[str, Group],
    labels: Mapping[str, Group] | None = None,
    *,
    fields: Mapping[str, StackLike] | None = None,
    mask: Any = None,
    regions: Any = None,
    components: int | Sequence[Any] = 1,
    confidence: float = 0.95,
    n_samples: int = 50_000,
    norm: str = "l1",
    power: float = 1,
    normalise: bool = True,
    seed: int = 0,
    k: int = 1,
    n_modes: int | None = None,
    scale: float | None = None,
    weighting: str = "inverse_volume",
    diagnose: bool = True,
) -> xr.Dataset:
    """Score and rank registrations of one group, on the same subjects, grid and voxels.

    The ranking is by robust specificity if every method has fields, and by plain specificity
    otherwise. Reasons to distrust it are raised as warnings, and kept in the result.

    Parameters
    ----------
    stacks, labels
        Each method's registered images and labels, by its name. For a method with `fields`, the
        originals instead, which are resampled here, once.
    fields
        Pull fields, for any of the methods.
    regions
        A label map on the common grid, for scores by region.
    components
        For mixed modalities, as for `mixture_specificity`.
    confidence
        The chance that all the intervals for differences hold together.
    mask, n_samples, norm, power, normalise, seed, k, n_modes
        As for `specificity`. The mask applies to overlap too.
    scale
        As for `robust_specificity`.
    weighting
        As for `generalised_overlap`.
    diagnose
        False saves a second read of the images, and leaves out the images, regions and warnings.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `specificity`, `generalisation`, and where they apply
        `robust_specificity`, `overlap` and `dice`, each with `_stderr`, `_rank` and
        `_relative_rank`. Both specificities have a `_subject_stderr` too. For the score named in
        `attrs["ranked_by"]`: `difference`, `difference_low` and `difference_high` in per cent
        `against` each method; `standing`, which ties share; and each subject's `subject_score`
        and `outlier_z`. `attrs["winner"]` is empty unless one method is surely the best.

    Examples
    --------
    >>> images = np.random.default_rng(0).normal(size=(8, 16, 16))
    >>> compare({"tight": images, "loose": 2 * images}, normalise=False).winner
    'tight'
    """
    check_choice("norm", norm, NORMS)
    check_choice("weighting", weighting, WEIGHTINGS)
    seed, n_modes = (
        check_count("seed", seed, 0),
        None if n_modes is None else check_count("n_modes", n_modes, 1),
    )
    if check_positive("confidence", confidence) >= 1:
        raise InputError(f"confidence must be below 1, as in 0.95, not {confidence}")
    entrants = entrants_of(stacks, labels, fields)
    first = next(iter(entrants.values())).images
    names, subjects, mask = (
        [str(name) for name in entrants],
        subjects_of(first),
        as_mask(mask, first),
    )
    scorer = _Scorer(norm, Search.checked("specificity", n_samples, power, k, len(first)), n_modes)
    models = list(shared_models(entrants, mask, normalise).values())
    members = component_of(components, models[0].parameters, sources_of(first))
    attrs = {
        "n_subjects": len(first),
        "n_voxels": int(models[0].voxels.sum()),
        "norm": norm,
        "normalise": int(normalise),
    }
    attrs |= {
        "n_samples": scorer.search.n_samples,
        "power": scorer.search.power,
        "k": scorer.search.k,
        "seed": seed,
    }
    attrs |= {
        "n_modes": max(len(model.variances[:n_modes]) for model in models),
        "n_components": int(members.max()) + 1,
    }

    variables, label_ids = _overlaps(entrants, weighting, mask)
    if label_ids:
        attrs["weighting"] = weighting
    products = {"specificity": [model.parameters @ model.parameters.T for model in models]}
    if not members.any():
        reverse = replace(
            scorer, search=Search.checked("generalisation", n_samples, power, k, len(first))
        )
        variables |= ranked(
            "generalisation",
            [reverse(own, members, seed) for own in products["specificity"]],
            False,
        )
    if all(one.fields is not None for one in entrants.values()):
        products["robust_specificity"], coverage, attrs["scale"] = _robust_products(
            entrants, mask, scale
        )
        variables |= coverage
    on_halves = replace(scorer, search=replace(scorer.search, n_samples=HALF_SAMPLES))
    for measure, matrices in products.items():
        estimates = [scorer(own, members, seed) for own in matrices]
        replicates = subject_replicates(matrices, members, subjects, on_halves, seed)
        variables |= ranked(measure, estimates, higher_is_better=False)
        variables[f"{measure}_subject_stderr"] = (
            DIM,
            replicates.std(axis=1, ddof=1) * [one.value for one in estimates],
        )

    # The last measure is the one that ranks.
    variables |= paired_intervals(estimates, replicates, len(first), confidence)
    result = xr.Dataset(variables, {DIM: names, "against": names, "subject": subjects})
    result = result.merge(
        xr.concat([xr.Dataset(subject_scores(own, members)) for own in matrices], DIM)
    )
    beats = (result.difference_high < 0).sum("against").values
    winner = names[int(beats.argmax())] if 0 < beats.max() == len(names) - 1 else ""
    result = result.assign_attrs(attrs, ranked_by=measure, winner=winner, confidence=confidence)
    if members.any():
        result["component"] = "subject", members
    if diagnose:
        result = result.merge(_where(entrants, models[0].voxels, regions, scorer, seed))
        result["warning"] = "warning_number", np.array(trust_warnings(result, label_ids), dtype=str)
        for message in result.warning.values:
            warn(str(message))
    return result
