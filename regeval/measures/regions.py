"""Where in the image a registration went wrong."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.labels import integer_labels
from regeval.core.names import for_each_subject
from regeval.core.stacks import StackLike, as_mask, as_stack, sources_of, with_data
from regeval.engine.tasks import compute, each_subject, lazy_stack, task
from regeval.errors import InputError, check_choice, check_count
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.neighbours import Search
from regeval.measures.specificity import NORMS
from regeval.models.pca import principal_parameters
from regeval.models.texture import check_group_size


def _standardised(image: np.ndarray, *, voxels: np.ndarray | None, source: str) -> np.ndarray:
    values = image[np.isfinite(image) if voxels is None else np.isfinite(image) & voxels]
    if not values.size or values.min() == values.max():
        raise InputError(f"{source}: the image is constant, so it shows nothing")
    return np.asarray((image - values.mean(dtype=float)) / values.std(dtype=float), np.float32)


def standardised(stack: xr.DataArray, voxels: np.ndarray | None) -> xr.DataArray:
    """Lazily, each image at zero mean and unit variance over `voxels`."""
    pairs = zip(each_subject(stack.data), sources_of(stack), strict=True)
    tasks = [task(_standardised, image, voxels=voxels, source=source) for image, source in pairs]
    return with_data(stack, lazy_stack(tasks, stack.shape[1:], np.float32))


def _region_score(rows: np.ndarray, *, norm: str, search: Search, seed: int) -> tuple[float, float]:
    rows = rows[:, np.isfinite(rows).all(axis=0)].astype(float)
    if not rows.size:
        return np.nan, np.nan
    found = gaussian_estimate(
        principal_parameters(rows @ rows.T / rows.shape[1]), norm, search, seed
    )
    return found.value, found.stderr


def _labelled_voxels(image: np.ndarray, *, places: np.ndarray) -> np.ndarray:
    return image.ravel()[places]


def regional_specificity(
    stack: StackLike,
    regions: Any = None,
    n_samples: int = 50_000,
    norm: str = "l1",
    mask: Any = None,
    seed: int = 0,
) -> xr.Dataset:
    """A voxel map of disagreement between subjects, and specificity region by region.

    Images are normalised once, over the whole mask, so that regions can be compared. The
    regions' voxels are held in memory for all subjects.

    Parameters
    ----------
    regions
        One label map on the stack's grid, such as an atlas.
    stack, n_samples, norm, mask, seed
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        The images `mean_image` and `variance_image`; with `regions`, also `value` and `stderr`
        along `region`.
    """
    images = as_stack(stack)
    check_group_size(sources_of(images))
    check_choice("norm", norm, NORMS)
    search, seed = (
        Search.checked("specificity", n_samples, 1, 1, len(images)),
        check_count("seed", seed, 0),
    )
    mask = as_mask(mask, images)
    images = standardised(images, mask)
    maps = {
        "mean_image": images.mean("subject", skipna=False),
        "variance_image": images.var("subject", ddof=1, skipna=False),
    }
    result = xr.Dataset({name: image.assign_attrs(images.attrs) for name, image in maps.items()})
    if regions is None:
        return result.compute()
    (atlas,) = compute(for_each_subject(regions, images[:1], "regions"))
    atlas = integer_labels(np.asarray(atlas), "the regions").ravel()
    places = np.flatnonzero((atlas != 0) if mask is None else (atlas != 0) & mask.ravel())
    result, rows = compute(
        [
            result,
            [task(_labelled_voxels, image, places=places) for image in each_subject(images.data)],
        ]
    )
    ids, rows = np.unique(atlas[places]), np.array(rows)
    if not len(ids):
        raise InputError("the regions hold no label other than 0")
    tasks = [
        task(
            partial(_region_score, rows[:, atlas[places] == i]), norm=norm, search=search, seed=seed
        )
        for i in ids
    ]
    values, errors = np.array(compute(tasks)).T
    return result.assign(value=("region", values), stderr=("region", errors)).assign_coords(
        region=ids
    )
