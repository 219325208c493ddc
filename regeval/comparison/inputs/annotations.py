"""Matching labels, landmarks, masks and warped images with the cases. Some may have none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from regeval.comparison.inputs.matching import find_partners, is_by_order
from regeval.comparison.request import Labels
from regeval.core.common_grid import crop_onto
from regeval.core.grid import Grid
from regeval.core.group import Group, Subject
from regeval.core.names import Named
from regeval.core.partners import partners, warn_of_unused
from regeval.core.stacks import different_grids
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.io.convert import to_landmarks
from regeval.measures.points import IN_VOXELS, to_world
from regeval.warps.fields import transformed, voxel_map


def described(subject: Subject, what: str) -> Subject:
    """An array has no file for a message to name."""
    is_array = subject.source.startswith("subject ")
    return subject._replace(source=f"{what} {subject.name}") if is_array else subject


def _on_voxels_of(image: Subject, annotation: Subject) -> Subject:
    spans = crop_onto(annotation.grid, image.grid) or ()
    turn = annotation.grid.cropped(spans).reorientation_onto(image.grid)
    if turn is None:
        raise different_grids(annotation.source, annotation.grid, image.source, image.grid)
    data = annotation.data
    if annotation.grid.shape != image.grid.shape or not turn.is_identity:
        data = task(lambda voxels: turn(voxels[spans]), data)
    return image._replace(source=annotation.source, data=data)


@dataclass(frozen=True, eq=False)
class AnnotatedImages:
    """Each case's image: of a group, or the fixed or the moving one of a pair.

    Files are matched with the `candidates`, among which each case's image has its place. If
    cases have been left out, as `has_failures` says, a file that matches none is no fault.
    """

    images: Sequence[Subject]
    cases: Named
    candidates: Named
    places: Sequence[int]
    is_group: bool = False
    has_failures: bool = False

    def partners(self, given: Named, what: str) -> list[int | None]:
        """Each case's index among the `given`: that of its image; or if all share one, its own."""
        if self.has_failures and not is_by_order(given):
            matches = partners(self.cases.names, given.names)
            if matches.count(None) < len(matches):
                return matches
        shares_image = len(self.candidates.names) == 1
        if shares_image and len(given.names) == 1:
            return [0] * len(self.images)
        wanted = self.cases if shares_image else self.candidates
        found = find_partners(given, wanted, what, by_number=not self.is_group)
        if self.is_group:  # the two sides of pairs may be given one folder
            used = set(found.values())
            warn_of_unused([one for i, one in enumerate(given.sources) if i not in used], what)
        places = range(len(self.images)) if shares_image else self.places
        return [found.get(place) for place in places]

    def matched(self, group: Group, what: str) -> list[Subject | None]:
        found = self.partners(group.named, what)
        return [None if index is None else described(group[index], what) for index in found]

    def on_images(
        self, annotations: Sequence[Subject | None], *, may_keep_grid: bool = False
    ) -> list[Subject | None]:
        """Cases that share an image and its annotation get the very same object.

        What is warped through the world need not share its image's voxels, and `may_keep_grid`.
        """
        laid: dict[tuple[int, int], Subject] = {}
        found: list[Subject | None] = []
        for annotation, image, place in zip(annotations, self.images, self.places, strict=True):
            if annotation is None or (
                may_keep_grid and annotation.grid.placed and image.grid.placed
            ):
                found.append(annotation)
                continue
            key = id(annotation.data), place
            if key not in laid:
                laid[key] = _on_voxels_of(image, annotation)
            found.append(laid[key])
        return found

    def labels(self, group: Group, what: str, *, are_warped: bool) -> list[Labels | None]:
        maps = self.on_images(self.matched(group, what), may_keep_grid=are_warped)
        return [subject and Labels(subject, group.channels) for subject in maps]

    def landmarks(self, given: Any, what: str) -> list[pd.DataFrame | None]:
        """In RAS millimetres."""
        named, tables = to_landmarks(given)
        return [
            None if index is None else to_world(tables[index], image.file_grid)
            for index, image in zip(self.partners(named, what), self.images, strict=True)
        ]


def landmark_voxels(points: np.ndarray, image: Subject, grid: Grid) -> np.ndarray:
    """From RAS millimetres in the `image` to the voxels of `grid`."""
    voxels = transformed(points, np.linalg.inv(grid.affine))[:, : grid.ndim]
    in_image = transformed(voxels, voxel_map(grid, image.grid))
    if ((in_image < -1) | (in_image > image.grid.shape)).any():
        raise InputError(
            f"a landmark lies outside {image.source}; is it in RAS millimetres? {IN_VOXELS}"
        )
    return voxels


def sources_of_tables(*tables: pd.DataFrame) -> tuple[str, ...]:
    return tuple(table.attrs["source"] for table in tables if "source" in table.attrs)
