"""The scores of one registration that take the same way through the files as a comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from regeval.api.group_request import group_request
from regeval.api.pair_request import pair_request
from regeval.comparison.evaluation import Evaluation
from regeval.comparison.flags import convention_check
from regeval.comparison.group import score_group
from regeval.comparison.pairs import score_pairs
from regeval.comparison.registry import describe, measures_for
from regeval.comparison.request import Options, Request
from regeval.comparison.run import about_the_model, plan_for, scores_of
from regeval.comparison.stats.ranking import DIM, subject_scores
from regeval.core import N_SAMPLES
from regeval.core.neighbours import Settings
from regeval.core.specificity import estimate_dataset, gaussian_estimate
from regeval.core.texture import principal_parameters
from regeval.errors import InputError, warn
from regeval.stack.inputs import DEFAULT_CONVENTION, Fields, ImageInput, Images, Spacing
from regeval.stack.stacks import Box

NAME = "the registration"


def _by_method(fields: Fields) -> dict[str, Fields]:
    if fields is None:
        raise InputError("this score needs the fields")
    return {NAME: fields}


def _evaluate(request: Request, names: set[str]) -> tuple[Evaluation, xr.Dataset]:
    """Only for the measures of these `names`."""
    measures = [measure for measure in measures_for(request) if measure.name in names]
    score = score_group if request.space else score_pairs
    evaluation = score(request, plan_for(measures))
    for message in convention_check(evaluation):
        warn(message)
    scores = scores_of(evaluation, measures)
    describe(scores)
    return evaluation, xr.Dataset(scores.data_vars).isel({DIM: 0}, drop=True)


def misfit(
    images: Images,
    fields: Fields,
    mask: Images | Box | None = None,
    *,
    fixed: Images | None = None,
    convention: str = DEFAULT_CONVENTION,
    scale: float | None = None,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """The score that `compare` ranks by, and that the ranking of pairs builds on. Lower is better.

    log misfit = log mismatch + distortion weight x distortion

    Mismatch is the share of the images' detail that the registration leaves unexplained, and
    distortion the mean strain of its fields. Values compare registrations of the same images.

    Parameters
    ----------
    images
        The originals of a group; or, with `fixed`, the moving images of pairs.
    fields, convention
        Their transforms, as for `open_fields`.
    mask, fixed, scale
        As for `compare` and `compare_pairs`.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        `value`, with its `stderr` over the cases, and its parts `mismatch` and `distortion`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> images = np.array([np.roll(image, shift, axis=0) for shift in range(3)])
    >>> fields = np.array([np.full((64, 64, 2), [shift, 0]) for shift in range(3)])
    >>> bool(misfit(images, fields).value < misfit(images, 0 * fields).value)
    True
    """
    options = Options(scale=scale, diagnose=False)
    shared: dict[str, Any] = {"fields": _by_method(fields), "mask": mask, "convention": convention}
    shared["spacing"] = spacing
    if fixed is None:
        request = group_request(options, stacks={NAME: images}, **shared)
    else:
        request = pair_request(options, fixed=fixed, moving=images, **shared)
    evaluation, scores = _evaluate(request, {"misfit"})
    result = scores[["misfit", "misfit_stderr", "mismatch", "distortion"]]
    result.attrs = {"measure": "misfit", f"n_{request.case_dim}s": len(request.cases)}
    result.attrs |= {"scale": evaluation.scales[0]} if request.space else {}
    return result.rename(misfit="value", misfit_stderr="stderr")


def robust_specificity(
    originals: Images,
    fields: Fields,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: ImageInput | None = None,
    seed: int = 0,
    *,
    scale: float | None = None,
    spacing: Spacing | None = None,
) -> xr.Dataset:
    """The specificity of what surrounds the matched points in the originals. Lower is better.

    Each original's local contrast is read at 0.5, 1 and 1.5 times `scale` from every matched
    point, both ways along each axis. These readings take the place of the registered intensities.
    Values are comparable between registrations of one group, and not with `specificity`.

    Parameters
    ----------
    originals
        The images before registration, on any grids.
    fields
        Their transforms, in any form that `open_fields` takes.
    n_samples, norm, mask, seed
        As for `specificity`. The mask lies on the fields' grid.
    scale
        In millimetres. By default a ninth of the foreground's root mean square radius along an
        axis, which is about 4 mm for a human brain, and at least two voxels.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.Dataset
        As `specificity`. For each subject also `subject_score`, its distance from the others;
        `outlier_z`, that as a robust z-score; and `coverage`, the share that its field reaches.
    """
    specificity = Settings(n_samples=n_samples, norm=norm, seed=seed)
    options = Options(scale=scale, diagnose=False, specificity=specificity)
    request = group_request(
        options, stacks={NAME: originals}, fields=_by_method(fields), mask=mask, spacing=spacing
    )
    evaluation, _ = _evaluate(request, {"coverage"})
    settings = request.options.specificity
    method = evaluation.methods[NAME]
    assert method.context is not None
    estimate = gaussian_estimate(principal_parameters(method.context), settings)
    result = estimate_dataset(estimate, settings, evaluation.modelled_names)
    result = result.reindex(subject=request.case_names, fill_value=0)
    result.attrs |= {"n_subjects": len(request.cases), **about_the_model(evaluation)}
    result.update(subject_scores(np.asarray(method.distances), evaluation.members))
    result["coverage"] = "subject", [case.coverage for case in method.cases]
    describe(result)
    result.value.attrs["long_name"] = "robust specificity"
    return result.assign_attrs(measure="robust_specificity", scale=evaluation.scales[0])


def regional_specificity(
    stack: Images,
    regions: ImageInput | None = None,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: ImageInput | None = None,
    seed: int = 0,
    *,
    power: float = 1,
    normalise: bool = True,
    k: int = 1,
    n_modes: int | None = None,
) -> xr.Dataset:
    """A voxel map of disagreement between subjects, and specificity region by region.

    Images are normalised once, over the whole mask, so that regions can be compared. The maps
    are always of normalised images.

    Parameters
    ----------
    regions
        One label map on the stack's grid, such as an atlas.
    stack, n_samples, norm, mask, seed, power, normalise, k, n_modes
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        The images `mean_image` and `variance_image`; with `regions`, also `value` and `stderr`
        along `region`.
    """
    settings = Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed)
    options = Options(specificity=settings)
    request = group_request(options, stacks={NAME: stack}, mask=mask, regions=regions)
    evaluation, scores = _evaluate(request, {"mean_image", "region_specificity"})
    if regions is None:
        return scores
    scores.attrs |= about_the_model(evaluation)
    return scores.rename(region_specificity="value", region_specificity_stderr="stderr")
