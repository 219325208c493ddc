"""Scoring several registrations of one group on equal terms, and saying how sure the ranking is."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from regeval.comparison.diagnostics import trust_warnings
from regeval.comparison.intervals import paired_intervals, subject_replicates
from regeval.comparison.lineup import Lineup, lineup_of
from regeval.comparison.outliers import subject_scores
from regeval.comparison.ranking import DIM, ranked, winner_of
from regeval.comparison.regions import where_they_differ
from regeval.comparison.survey import Survey, Wanted, survey
from regeval.core.group import GroupLike
from regeval.core.stacks import ImageLike, StackLike
from regeval.errors import InputError, check_choice, check_positive, warn
from regeval.measures.mixture import Components, check_components, component_of, mixture_estimate
from regeval.measures.overlap import WEIGHTINGS, weighted_overlap
from regeval.measures.settings import N_SAMPLES, Settings
from regeval.models.gram import check_images
from regeval.models.pca import principal_parameters


def _image_products(lineup: Lineup, found: Survey, normalise: bool) -> list[np.ndarray]:
    matrices = []
    is_masked = found.n_voxels < lineup.grid.size
    for name, own in found.findings.items():
        assert own.images is not None
        sources = lineup.registrations[name].images.sources
        check_images(own.images.gram, sources, normalise, is_masked)
        matrices.append(own.images.gram.products(normalise))
    return matrices


def _overlaps(found: Survey, weighting: str) -> xr.Dataset:
    parts = [own.overlap for own in found.findings.values()]
    if not any(parts):
        return xr.Dataset()
    overlaps = [own and weighted_overlap(own, weighting) for own in parts]
    dices = [own and own[["dice", "dice_stderr"]] for own in overlaps]
    dices = [own and own.rename(dice="value", dice_stderr="stderr") for own in dices]
    variables = ranked("overlap", overlaps, higher_is_better=True)
    variables |= ranked("dice", dices, higher_is_better=True)
    return xr.Dataset(variables, attrs={"weighting": weighting})


def _specificities(
    name: str,
    matrices: list[np.ndarray],
    members: np.ndarray,
    subjects: list[str],
    settings: Settings,
    confidence: float | None,
) -> xr.Dataset:
    """One score for each method. The score that ranks has a `confidence`, and gets intervals."""
    estimates = [mixture_estimate(own, members, settings) for own in matrices]
    replicates = subject_replicates(matrices, members, subjects, settings)
    values = np.array([own.value for own in estimates])
    variables = ranked(name, estimates, higher_is_better=False)
    variables[f"{name}_subject_stderr"] = (DIM, values * replicates.std(axis=1, ddof=1))
    if confidence is None:
        return xr.Dataset(variables)
    variables |= paired_intervals(estimates, replicates, len(subjects), confidence)
    by_subject = xr.concat([subject_scores(own, members) for own in matrices], DIM)
    return xr.Dataset(variables).merge(by_subject)


def _diagnosis(
    lineup: Lineup, found: Survey, members: np.ndarray, settings: Settings
) -> xr.Dataset:
    """Each method's mean and variance images, scores by region, and signs of trouble."""
    rows = []
    for own in found.findings.values():
        assert own.images is not None
        row = where_they_differ(own.images, lineup, members, settings)
        if lineup.regions is not None:
            row = row.rename(value="region_specificity", stderr="region_specificity_stderr")
        rows.append(row.assign(own.signs))
    return xr.concat(rows, DIM)


def compare(
    stacks: Mapping[str, GroupLike],
    labels: Mapping[str, GroupLike] | None = None,
    *,
    fields: Mapping[str, StackLike] | None = None,
    mask: ImageLike | None = None,
    regions: ImageLike | None = None,
    components: Components = 1,
    confidence: float = 0.95,
    n_samples: int = N_SAMPLES,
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
        As for `specificity`. The mask applies to overlap too. A voxel that is NaN for any method is
        left out of every measure, for all of them.
    scale
        As for `robust_specificity`.
    weighting
        As for `generalised_overlap`.
    diagnose
        False leaves out the mean and variance images, the regions and the warnings.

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
    check_choice("weighting", weighting, WEIGHTINGS)
    if check_positive("confidence", confidence) >= 1:
        raise InputError(f"confidence must be below 1, as in 0.95, not {confidence}")
    lineup = lineup_of(stacks, labels, fields, mask, regions if diagnose else None)
    subjects = lineup.subjects
    settings = Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed)
    settings = settings.checked(len(subjects))
    the_other_way = replace(settings, measure="generalisation").checked(len(subjects))
    modalities = check_components(components, len(subjects))
    is_robust = lineup.all_have_fields
    wanted = Wanted(
        robust=is_robust,
        diagnosis=bool(diagnose),
        complexity=WEIGHTINGS[weighting][1],
        scale=check_positive("scale", scale) if is_robust and scale is not None else None,
    )

    found = survey(lineup, wanted)

    plain = _image_products(lineup, found, settings.normalise)
    sources = next(iter(lineup.registrations.values())).images.sources
    members = component_of(modalities, plain[0], sources)
    names = list(lineup.registrations)
    result = xr.Dataset(coords={DIM: names, "against": names, "subject": subjects})
    overlaps = _overlaps(found, weighting)
    result.update(overlaps)
    if not members.any():
        estimates = [mixture_estimate(own, members, the_other_way) for own in plain]
        result.update(ranked("generalisation", estimates, higher_is_better=False))
    products = {"specificity": plain}
    if is_robust:
        products["robust_specificity"] = [
            np.asarray(own.context) for own in found.findings.values()
        ]
        result["coverage"] = (
            DIM,
            [np.asarray(own.coverage).mean() for own in found.findings.values()],
        )
    ranked_by = "robust_specificity" if is_robust else "specificity"
    for name, matrices in products.items():
        level = confidence if name == ranked_by else None
        result.update(_specificities(name, matrices, members, subjects, settings, level))
    if members.any():
        result["component"] = "subject", members
    result.attrs = {
        "n_subjects": len(subjects),
        "n_voxels": found.n_voxels,
        **settings.attrs(),
        "n_modes": max(principal_parameters(own, settings.n_modes).shape[1] for own in plain),
        "n_components": int(members.max()) + 1,
        **overlaps.attrs,
        **({"scale": found.scale} if is_robust else {}),
        "ranked_by": ranked_by,
        "winner": winner_of(result),
        "confidence": confidence,
    }
    if diagnose:
        result.update(_diagnosis(lineup, found, members, settings))
        cautions = trust_warnings(result, found.label_ids())
        result["warning"] = "warning_number", np.array(cautions, dtype=str)
        for message in cautions:
            warn(message)
    return result
