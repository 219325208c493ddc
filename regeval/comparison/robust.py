"""Robust specificity: this project's extension, which blurring and over-fitting do not fool."""

import xarray as xr

from regeval.comparison.lineup import lineup_of
from regeval.comparison.outliers import subject_scores
from regeval.comparison.survey import Wanted, survey
from regeval.core.group import GroupLike
from regeval.core.stacks import ImageLike, StackLike
from regeval.errors import InputError, check_positive, warn
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.settings import N_SAMPLES, Settings
from regeval.measures.specificity import estimate_dataset
from regeval.models.pca import principal_parameters

NAME = "the registration"


def robust_specificity(
    originals: GroupLike,
    fields: StackLike,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: ImageLike | None = None,
    seed: int = 0,
    *,
    scale: float | None = None,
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
        Their pull fields.
    n_samples, norm, mask, seed
        As for `specificity`. The mask lies on the fields' grid.
    scale
        In millimetres. By default a ninth of the head's root mean square radius along an axis,
        which is about 4 mm for a human brain, and at least two voxels.

    Returns
    -------
    xarray.Dataset
        As `specificity`. For each subject also `subject_score`, its distance from the others;
        `outlier_z`, that as a robust z-score; and `coverage`, the share that its field reaches.
    """
    if fields is None:
        raise InputError("robust specificity needs the fields")
    lineup = lineup_of({NAME: originals}, fields={NAME: fields}, mask=mask)
    settings = Settings(n_samples=n_samples, norm=norm, seed=seed).checked(len(lineup.subjects))
    if scale is not None:
        scale = check_positive("scale", scale)
    found = survey(lineup, Wanted(plain=False, robust=True, scale=scale))
    for message in found.misreadings:
        warn(message)
    findings = found.findings[NAME]
    assert findings.context is not None
    estimate = gaussian_estimate(principal_parameters(findings.context), settings)
    result = estimate_dataset(estimate, settings, lineup.subjects)
    result = result.assign(subject_scores(findings.context))
    result["coverage"] = "subject", findings.coverage
    return result.assign_attrs(measure="robust_specificity", scale=found.scale)
