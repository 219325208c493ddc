"""A group of subjects as the notebooks take it: images, perhaps labels, and a description."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.labels import integer_labels
from regeval.core.stacks import grid_of, on_grid_of, with_data
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.io.label_tables import read_label_groups

Singles = dict[str, xr.DataArray]
VOLUME_VOXEL_SIZE = 2.0  # mm


class StackedCohort(NamedTuple):
    images: xr.DataArray
    labels: xr.DataArray | None
    description: str


def singles(stack: xr.DataArray) -> Singles:
    return {str(name): stack[i : i + 1] for i, name in enumerate(stack.subject.values)}


def _stacked(group: Singles, like: xr.DataArray) -> xr.DataArray:
    stack = xr.concat([on_grid_of(one, like) for one in group.values()], "subject")
    return stack.assign_coords(subject=np.array(list(group), dtype=object))


def _merge(labels: np.ndarray, *, ids: np.ndarray, classes: np.ndarray) -> np.ndarray:
    labels = integer_labels(labels, "the labels")
    places = np.minimum(np.searchsorted(ids, labels), len(ids) - 1)
    return np.where(ids[places] == labels, classes[places], 0).astype(classes.dtype)


def _merged_labels(
    labels: Mapping[str, xr.DataArray], groups: Mapping[int, str]
) -> tuple[dict[str, xr.DataArray], dict[int, str]]:
    """Labels merged into classes, and the classes' names. Labels in no class become background."""
    ids = np.array(sorted(set(groups) - {0}))
    codes, names = pd.factorize(np.array([groups[label] for label in ids]))
    classes = (codes + 1).astype(np.min_scalar_type(len(names)))
    merged = compute(
        [task(_merge, one.data, ids=ids, classes=classes) for one in labels.values()],
        "Merging labels",
    )
    if not any(array.any() for array in merged):
        raise InputError("the label grouping names none of the labels")
    stacks = {
        name: with_data(one, array)
        for (name, one), array in zip(labels.items(), merged, strict=True)
    }
    return stacks, dict(enumerate(map(str, names), 1))


@dataclass(frozen=True, eq=False)
class Cohort:
    """Each subject's image and label map, on whatever grid its file has."""

    images: Singles
    labels: Singles | None
    description: str
    label_names: dict[int, str] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return next(iter(self.images.values())).ndim - 1

    def first(self, n_subjects: int) -> "Cohort":
        """The first subjects, or as many as there are."""
        names = list(self.images)[: check_count("the number of subjects", n_subjects, 1)]
        labels = self.labels and {name: self.labels[name] for name in names}
        return replace(self, images={name: self.images[name] for name in names}, labels=labels)

    def grouped(self, grouping: str) -> "Cohort":
        """With labels merged by a table of classes, if one is named."""
        if not grouping or not self.labels:
            return self
        labels, names = _merged_labels(self.labels, read_label_groups(grouping))
        return replace(self, labels=labels, label_names=names)

    def working_size(self, voxel_size: float) -> float | None:
        """The voxel size to register at. 0 means the images' own, but 2 mm for finer volumes."""
        if check_positive("voxel_size", voxel_size, or_zero=True):
            return voxel_size
        grid = grid_of(next(iter(self.images.values())))
        is_fine = grid.ndim == 3 and grid.spacing.min() < VOLUME_VOXEL_SIZE and grid.size > 2**21
        return VOLUME_VOXEL_SIZE if is_fine else None

    def on_one_grid(self) -> StackedCohort:
        first = next(iter(self.images.values()))
        labels = None if self.labels is None else _stacked(self.labels, first)
        return StackedCohort(_stacked(self.images, first), labels, self.description)
