"""`estimate_error`: how far off one registration is."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, Subject
from regeval.core.stacks import StackLike, make_stack, with_subject_axis
from regeval.engine.tasks import compute
from regeval.errors import InputError
from regeval.measures.error.estimator import ErrorEstimator
from regeval.warps.between import field_between
from regeval.warps.fields import as_fields, still_field

LONG_NAMES = {
    "error": "estimated registration error",
    "error_high": "upper bound on the registration error, at 90% of points",
}


class _Arrays(NamedTuple):
    fixed: np.ndarray
    fixed_grid: Grid
    moving: np.ndarray
    moving_grid: Grid
    field: np.ndarray
    inside: np.ndarray | None


def _as_arrays(
    fixed: StackLike, moving: StackLike, field: StackLike | None, mask: StackLike | None
) -> _Arrays:
    """The field and the mask come on the fixed image's voxels."""

    def only(given: StackLike | Group, what: str) -> Subject:
        first, *others = Group.of(given, what)
        if others:
            raise InputError(f"estimate_error takes one pair, but got {len(others) + 1} {what}")
        return first

    target = only(with_subject_axis(fixed), "fixed images")
    source = only(with_subject_axis(moving), "moving images")
    if source.grid.ndim != target.grid.ndim:
        raise InputError("the fixed and the moving image must both be 2D, or both 3D")
    vectors = still_field(target.grid)
    if field is not None:
        fields = as_fields(with_subject_axis(field))
        given = only(Group.of_stack(fields), "fields")
        between = field_between(fixed=target, moving=source, field=given, attrs=fields.attrs)
        source = between.seen_from(target.grid, source)
        (vectors,) = compute([between.field.data])
    inside = None
    if mask is not None:
        region = only(with_subject_axis(mask), "masks")
        turn = region.grid.reorientation_onto(target.grid)
        if turn is None:
            raise InputError(
                f"the mask is not on the fixed image's grid ({target.grid.describe()})"
            )
        inside = turn(np.nan_to_num(compute([region.data])[0]) != 0)
    images = compute([target.data, source.data])
    return _Arrays(images[0], target.grid, images[1], source.grid, vectors, inside)


def estimate_error(
    fixed: StackLike,
    moving: StackLike,
    field: StackLike | None = None,
    mask: StackLike | None = None,
) -> xr.Dataset:
    """Estimate how far off a registration is at each voxel, in millimetres, from the images alone.

    The pair is registered again by block matching, which needs no equal contrasts. The estimate is
    for research, not for clinical decisions.

    Parameters
    ----------
    fixed, moving
        Two 2D or 3D images of the same anatomy. Each may have its contrast and its grid.
    field
        The displacement field that pulls `moving` onto `fixed`, in the fixed image's voxels.
        Without one, the images are judged as they lie.
    mask
        On the fixed grid. The maps are NaN where it is zero, and the means are taken where it is
        not. By default they are taken over the fixed image's foreground.

    Returns
    -------
    xarray.Dataset
        `error` on the fixed grid, and `error_high`, a bound that should hold at 90% of points. Both
        are NaN where the images cannot tell. If that is everywhere, `attrs["reason"]` says why.
        The attributes also give the `mean_error`, its bounds `mean_error_low` and
        `mean_error_high`, the `judged_share`, and the `resolution`, below which an error cannot be
        told from zero.

    References
    ----------
    Heinrich et al., MIND: modality independent neighbourhood descriptor, Med Image Anal 16, 2012.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> texture = gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 2)
    >>> found = estimate_error(texture[4:, 3:], -texture[:-4, :-3])  # off by 4 and 3 pixels
    >>> round(float(found["error"].median()))
    5
    """
    arrays = _as_arrays(fixed, moving, field, mask)
    estimator = ErrorEstimator(arrays.fixed, arrays.fixed_grid, arrays.moving, arrays.moving_grid)
    estimate = estimator.estimate(arrays.field)
    summary = estimate.summary(arrays.inside)
    maps = {}
    for name, long_name in LONG_NAMES.items():
        values = getattr(estimate, name)
        if arrays.inside is not None:
            values = np.where(arrays.inside, values, np.float32(np.nan))
        image = make_stack(values[None], arrays.fixed_grid).isel(subject=0, drop=True)
        maps[name] = image.assign_attrs(long_name=long_name, units="mm")
    is_unjudged = not estimate.reason and not summary.judged_share
    attrs = {
        "reason": "nothing in the mask could be judged" if is_unjudged else estimate.reason,
        "resolution": estimate.resolution,
        "mean_error": summary.error,
        "mean_error_low": summary.error_low,
        "mean_error_high": summary.error_high,
        "judged_share": summary.judged_share,
    }
    return xr.Dataset(maps, attrs=attrs)
