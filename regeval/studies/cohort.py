"""A group of subjects as the notebooks take it: images, perhaps labels, and a description."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.io.tables import read_label_groups
from regeval.stack.labels import integer_labels
from regeval.stack.stacks import grid_of, on_grid_of, subjects_of, with_data
from regeval.studies.classes import sided_classes

VOLUME_VOXEL_SIZE = 2.0  # mm

# What users pass to the public functions: one stack, or one image by each subject's name.
CohortImages = xr.DataArray | dict[str, xr.DataArray]


def by_subject(images: CohortImages) -> dict[str, xr.DataArray]:
    if isinstance(images, dict):
        return images
    return {name: images[i : i + 1] for i, name in enumerate(subjects_of(images))}


def _stacked(images: CohortImages, like: xr.DataArray) -> xr.DataArray:
    subjects = by_subject(images)
    stack = xr.concat([on_grid_of(one, like) for one in subjects.values()], "subject")
    return stack.assign_coords(subject=np.array(list(subjects), dtype=object))


def _first(images: CohortImages, count: int) -> CohortImages:
    if isinstance(images, dict):
        return dict(islice(images.items(), count))
    return images[:count]


def _merge(labels: np.ndarray, *, ids: np.ndarray, classes: np.ndarray) -> np.ndarray:
    labels = integer_labels(labels, "the labels")
    places = np.minimum(np.searchsorted(ids, labels), len(ids) - 1)
    return np.where(ids[places] == labels, classes[places], 0).astype(classes.dtype)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Each subject's image and label map, in one order: by name, or stacked if on one grid."""

    images: CohortImages
    labels: CohortImages | None
    description: str
    label_names: dict[int, str] = field(default_factory=dict)

    def __iter__(self) -> Iterator[CohortImages | str | None]:
        return iter((self.images, self.labels, self.description))

    def _first_image(self) -> xr.DataArray:
        return next(iter(by_subject(self.images).values()))

    @property
    def ndim(self) -> int:
        return self._first_image().ndim - 1

    def first(self, n_subjects: int) -> "Cohort":
        """The first subjects, or as many as there are."""
        count = check_count("the number of subjects", n_subjects, 1)
        labels = None if self.labels is None else _first(self.labels, count)
        return replace(self, images=_first(self.images, count), labels=labels)

    def grouped(self, grouping: str) -> "Cohort":
        """With labels merged by a table of classes, if one is named."""
        if not grouping or self.labels is None:
            return self
        return self._merged(self.labels, read_label_groups(grouping))

    def in_classes(self, classes: Collection[str]) -> "Cohort":
        """With labels merged into these classes, left and right apart, if their names tell."""
        groups = sided_classes(self.label_names, classes)
        if self.labels is None or not groups:
            return self
        return self._merged(self.labels, groups)

    def _merged(self, labels: CohortImages, groups: Mapping[int, str]) -> "Cohort":
        """With labels merged into classes. Labels in no class become background."""
        maps = by_subject(labels)
        ids = np.array(sorted(set(groups) - {0}))
        codes, names = pd.factorize(np.array([groups[label] for label in ids]))
        classes = (codes + 1).astype(np.min_scalar_type(len(names)))
        tasks = [task(_merge, one.data, ids=ids, classes=classes) for one in maps.values()]
        merged = dict(zip(maps, compute(tasks, "Merging labels"), strict=True))
        if not any(array.any() for array in merged.values()):
            raise InputError("the label grouping names none of the labels")
        stacks = {name: with_data(one, merged[name]) for name, one in maps.items()}
        return replace(self, labels=stacks, label_names=dict(enumerate(map(str, names), 1)))

    def working_size(self, voxel_size: float) -> float | None:
        """The voxel size to register at. 0 means the images' own, but 2 mm for finer volumes."""
        if check_positive("voxel_size", voxel_size, or_zero=True):
            return voxel_size
        grid = grid_of(self._first_image())
        is_fine = grid.ndim == 3 and grid.spacing.min() < VOLUME_VOXEL_SIZE and grid.size > 2**21
        return VOLUME_VOXEL_SIZE if is_fine else None

    def on_one_grid(self) -> "Cohort":
        """With the images and the labels as stacks."""
        first = self._first_image()
        labels = None if self.labels is None else _stacked(self.labels, first)
        return replace(self, images=_stacked(self.images, first), labels=labels)
