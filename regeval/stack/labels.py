"""Label maps: hard ones hold an integer a voxel, fuzzy ones a membership for each label."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.errors import InputError
from regeval.stack.stacks import as_stack

# Scaled or resaved label files come back a few hundredths off; interpolation goes much further.
INTEGER_TOLERANCE = 0.1


def as_labels(labels: Any) -> xr.DataArray:
    """A tidy stack of hard labels or, if there is a `label` dim, of fuzzy ones."""
    is_fuzzy = isinstance(labels, xr.DataArray) and "label" in labels.dims
    if not is_fuzzy:
        return as_stack(labels, "labels")
    if "label" not in labels.coords:
        labels = labels.assign_coords(label=np.arange(1, labels.sizes["label"] + 1))
    return as_stack(labels, "fuzzy labels", last_dim="label")


def integer_labels(values: np.ndarray, source: str) -> np.ndarray:
    """Round a hard label map to integers. NaN, outside the field of view, is background."""
    if values.dtype.kind == "b":
        return values.view(np.uint8)
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, nan=0.0)
        rounded = np.rint(values)
        between = np.abs(values - rounded) > INTEGER_TOLERANCE
        if between.any():
            raise InputError(
                f"{source}: {between.sum():,} voxels lie between labels (such as "
                f"{values[between][0]:.3g}), as if the map had been interpolated. Resample "
                "labels by nearest neighbour, or give fuzzy labels with one channel a label"
            )
        values = rounded
    elif np.can_cast(values.dtype, np.int32):
        return values
    if values.max() >= 2**31 or values.min() < -(2**31):
        raise InputError(f"{source}: label ids must fit in 32 signed bits")
    return values.astype(np.int32)


def memberships(values: np.ndarray, source: str) -> np.ndarray:
    """Check that fuzzy labels lie in [0, 1], allowing for rounding."""
    float_type = np.result_type(values.dtype, np.float32)
    values = np.nan_to_num(values.astype(float_type), nan=0.0)
    if values.min() < -1e-3 or values.max() > 1 + 1e-3:
        raise InputError(
            f"{source}: fuzzy labels must lie between 0 and 1, "
            f"but these run from {values.min():.4g} to {values.max():.4g}"
        )
    return np.clip(values, 0, 1, out=values)


def label_codes(labels: np.ndarray, largest_direct: int) -> tuple[np.ndarray, np.ndarray]:
    """Ids, with 0 first, and each voxel's index among them. Small ids are their own indices."""
    if labels.min() >= 0:
        largest = int(labels.max())
        if largest <= largest_direct:
            return np.arange(largest + 1), labels
    ids = np.concatenate([[0], np.setdiff1d(labels, [0])])
    codes = np.where(labels == 0, 0, np.searchsorted(ids[1:], labels) + 1)
    return ids, codes


class SparseLabels(NamedTuple):
    """One subject's fuzzy labels: a row for each non-zero membership, in voxel order."""

    voxels: np.ndarray
    ids: np.ndarray
    weights: np.ndarray

    def within(self, mask: np.ndarray | None) -> "SparseLabels":
        return self if mask is None else self.rows(mask.ravel()[self.voxels])

    def rows(self, chosen: slice | np.ndarray) -> "SparseLabels":
        return SparseLabels(*(column[chosen] for column in self))


def sparse_hard(labels: np.ndarray) -> SparseLabels:
    flat = labels.ravel()
    voxels = np.flatnonzero(flat).astype(np.int32)
    return SparseLabels(voxels, flat[voxels], np.ones(len(voxels), np.float32))


def without_background(labels: np.ndarray, source: str, channels: np.ndarray) -> np.ndarray:
    """Checked memberships, with zeros in a channel that is named 0."""
    is_label = np.array([name not in (0, "0") for name in channels.tolist()])
    return memberships(labels, source) * is_label


def sparse_fuzzy(labels: np.ndarray, *, source: str, channels: np.ndarray) -> SparseLabels:
    """The ids are places among the `channels`."""
    flat = without_background(labels, source, channels).reshape(-1, len(channels))
    voxels, ids = np.nonzero(flat)
    return SparseLabels(voxels.astype(np.int32), ids.astype(np.int32), flat[voxels, ids])
