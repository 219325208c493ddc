"""Where in the image a registration went wrong."""

import numpy as np
import xarray as xr

from regeval.comparison.lineup import Lineup, lineup_of
from regeval.comparison.pooling import Pooled
from regeval.comparison.survey import Wanted, survey
from regeval.core.stacks import ImageLike, StackLike, make_stack
from regeval.engine.tasks import compute, task
from regeval.measures.mixture import mixture_estimate
from regeval.measures.settings import N_SAMPLES, Settings

NAME = "the registration"


def where_they_differ(
    pooled: Pooled, lineup: Lineup, members: np.ndarray, settings: Settings
) -> xr.Dataset:
    """The mean and variance images and, if there are regions, each one's specificity."""
    assert pooled.maps is not None
    result = xr.Dataset()
    for name, row in zip(("mean_image", "variance_image"), pooled.maps, strict=True):
        image = lineup.layout.image(row, lineup.grid.shape)
        result[name] = make_stack(image[None], lineup.grid).isel(subject=0, drop=True)
    if lineup.regions is None:
        return result
    tasks = [
        task(
            mixture_estimate,
            gram.products(settings.normalise, pooled.gram),
            members,
            settings=settings,
        )
        for gram in pooled.regions.values()
    ]
    estimates = dict(zip(pooled.regions, compute(tasks), strict=True))
    # A region that is NaN throughout has no estimate.
    ids = np.unique(lineup.regions[lineup.regions != 0])
    result["value"] = "region", [estimates[i].value if i in estimates else np.nan for i in ids]
    result["stderr"] = "region", [estimates[i].stderr if i in estimates else np.nan for i in ids]
    return result.assign_coords(region=ids)


def regional_specificity(
    stack: StackLike,
    regions: ImageLike | None = None,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    mask: ImageLike | None = None,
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
    lineup = lineup_of({NAME: stack}, mask=mask, regions=regions)
    n_subjects = len(lineup.subjects)
    settings = Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed)
    settings = settings.checked(n_subjects)
    found = survey(lineup, Wanted(diagnosis=True, normalise=settings.normalise))
    pooled = found.findings[NAME].images
    assert pooled is not None
    return where_they_differ(pooled, lineup, found.members, settings)
