"""Robust specificity: this project's extension, which blurring and over-fitting do not fool."""

from typing import Any

import xarray as xr

from regeval.core.stacks import StackLike, subjects_of
from regeval.errors import check_choice, check_count
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.neighbours import Search
from regeval.measures.specificity import NORMS, estimate_dataset
from regeval.measures.subjects import subject_scores
from regeval.models.context import Context
from regeval.models.pca import principal_parameters
from regeval.models.texture import check_group_size
from regeval.warps.groups import Group, fields_with


def robust_specificity(
    originals: Group,
    fields: StackLike,
    n_samples: int = 50_000,
    norm: str = "l1",
    mask: Any = None,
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
    check_choice("norm", norm, NORMS)
    fields, subjects = fields_with(originals, fields, "originals")
    check_group_size([subject.source for subject in subjects])
    search, seed = (
        Search.checked("specificity", n_samples, 1, 1, len(subjects)),
        check_count("seed", seed, 0),
    )
    context = Context.of(subjects, scale)
    products, coverage = context.products(fields, mask)
    found = gaussian_estimate(principal_parameters(products), norm, search, seed)
    result = estimate_dataset(
        found, search, subjects_of(fields), norm=norm, seed=seed, scale=context.scale
    )
    result = result.assign(subject_scores(products) | {"coverage": ("subject", coverage)})
    return result.assign_attrs(measure="robust_specificity")
