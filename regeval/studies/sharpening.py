"""Whether registration sharpens a mean image, with the blur of interpolation taken out of it.

The code's own reference starts from images that have not been interpolated, and ends with ones
that linear interpolation has blurred. That hides what their alignment has gained.
"""

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.measures.jackknife import jackknife_error
from regeval.registration.mdl.message import decode

STAGES = ("start", "end")
MESSAGE = ("reference_levels", "knots", "moves", "discrepancy")


def _resampled(image: np.ndarray, field: np.ndarray) -> np.ndarray:
    """By a quintic spline, which hardly blurs; half a pixel on, so that all interpolate."""
    points = np.indices(image.shape) + np.moveaxis(field, -1, 0) + 0.5
    return ndimage.map_coordinates(image.astype(float), points, order=5, mode="nearest")


def _sharpness(image: np.ndarray) -> float:
    """The root mean square gradient, in levels a pixel."""
    return float(np.sqrt(sum((np.diff(image, axis=axis) ** 2).mean() for axis in (0, 1))))


def sharpening(fit: xr.Dataset) -> xr.Dataset:
    """The images' mean and spread, and the mean's `sharpness`, at the start and end of a fit."""
    images = decode(*(fit[name].values for name in MESSAGE))
    fields = fit.fields.values
    stages = np.array([list(map(_resampled, images, stage)) for stage in (0 * fields, fields)])

    def sharpnesses(chosen: np.ndarray) -> np.ndarray:
        return np.array([_sharpness(mean) for mean in chosen.mean(axis=1)])

    left_out = [np.diff(sharpnesses(np.delete(stages, i, axis=1))) for i in range(len(images))]
    dims = ("stage", *fit.reference.dims)
    variables = {
        "mean_image": (dims, stages.mean(axis=1), fit.reference.attrs),
        "spread_image": (dims, stages.std(axis=1), fit.reference.attrs),
        "sharpness": ("stage", sharpnesses(stages)),
        "sharpening_stderr": float(jackknife_error(np.ravel(left_out))),
        "n_slices": len(images),
    }
    return xr.Dataset(variables, coords={"stage": list(STAGES), **fit.reference.coords})
