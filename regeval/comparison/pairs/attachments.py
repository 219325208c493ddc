"""Each pair's mask, labels and landmarks. Pairs that share one get the very same object."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.masks import inside_box
from regeval.comparison.pairs.inputs import Landmarks, named, points_of
from regeval.comparison.pairs.matching import Named, places_in
from regeval.core.group import Group, Subject
from regeval.core.stacks import Box, different_grids
from regeval.engine.tasks import task
from regeval.errors import InputError, listed
from regeval.measures.points import IN_VOXELS, Points, in_the_order_of, in_the_world
from regeval.warps.fields import transformed


class Both(NamedTuple):
    """Something of the fixed images, and the like of the moving ones."""

    fixed: Any
    moving: Any


def called(one: Subject, what: str) -> Subject:
    """An array has no file for a message to name."""
    is_a_file = os.path.exists(one.source) or one.source.endswith("]")
    return one if is_a_file else one._replace(source=f"{what} {one.name}")


def _laid_on(one: Subject, image: Subject) -> Subject:
    turn = one.grid.reorientation_onto(image.grid)
    if turn is None:
        raise different_grids(one.source, one.grid, image.source, image.grid)
    return image._replace(source=one.source, data=task(turn, one.data))


class Annotated(NamedTuple):
    image: Subject
    points: Points


@dataclass(frozen=True, eq=False)
class Side:
    """The "fixed" or the "moving" images, and the place among them of each of the `pairs`."""

    name: str
    images: Group
    pairs: list[str]
    places: list[int]

    def each_image(self) -> list[Subject]:
        images = [called(one, f"{self.name} image") for one in self.images]
        return [images[place] for place in self.places]

    def _partners(self, given: Named, what: str) -> list[int | None]:
        """Each pair's among what is `given`: that of its image, or if all share one, its own."""
        if len(self.images) > 1:
            found = places_in(given, named(self.images), what)
            return [found.get(place) for place in self.places]
        if len(given.names) == 1:
            return [0] * len(self.pairs)
        found = places_in(given, Named(self.pairs, [f"subject {n}" for n in self.pairs]), what)
        return [found.get(index) for index in range(len(self.pairs))]

    def _laid(self, group: Group, partners: list[int | None], what: str) -> list[Subject | None]:
        laid: dict[tuple[int | None, int], Subject] = {}
        keys = list(zip(partners, self.places, strict=True))
        for key, image in zip(keys, self.each_image(), strict=True):
            if key[0] is None or key in laid:
                continue
            one = called(group[key[0]], what)
            # Moving labels are pulled through the world, so they need not share the image's voxels.
            keeps_its_grid = self.name == "moving" and one.grid.placed and image.grid.placed
            laid[key] = one if keeps_its_grid else _laid_on(one, image)
        return [laid.get(key) for key in keys]

    def boxes(self, box: Box) -> list[Subject | None]:
        masks = {
            place: self.images[place]._replace(
                source="the box", data=inside_box(box, self.images[place].grid)
            )
            for place in set(self.places)
        }
        return [masks[place] for place in self.places]

    def masks(self, group: Group) -> list[Subject | None]:
        is_for_all = len(group) == 1
        partners: list[int | None] = [0] * len(self.pairs)
        if not is_for_all:
            partners = self._partners(named(group), "masks")
        lacking = [name for name, own in zip(self.pairs, partners, strict=True) if own is None]
        if lacking:
            raise InputError(f"no mask for {listed(lacking)}. Give one for all, or one each")
        return self._laid(group, partners, "mask")

    def labels(self, group: Group) -> list[Subject | None]:
        what = f"{self.name} labels"
        return self._laid(group, self._partners(named(group), what), what)

    def landmarks(self, given: Landmarks) -> list[Annotated | None]:
        names, tables = points_of(given)
        partners = self._partners(names, f"{self.name} landmarks")
        return [
            None if partner is None else Annotated(image, tables[partner])
            for image, partner in zip(self.each_image(), partners, strict=True)
        ]


def of_both(fixed: list[Any], moving: list[Any], what: str) -> list[Both | None]:
    pairs = map(Both, fixed, moving)
    found = [None if own.fixed is None or own.moving is None else own for own in pairs]
    if not any(found):
        raise InputError(f"no pair has {what} of both its images")
    return found


def _in_voxels(points: np.ndarray, image: Subject) -> np.ndarray:
    grid = image.grid
    voxels = transformed(points, np.linalg.inv(grid.affine))[:, : grid.ndim]
    if ((voxels < -1) | (voxels > grid.shape)).any():
        raise InputError(
            f"a landmark lies outside {image.source}; is it in RAS millimetres? {IN_VOXELS}"
        )
    return voxels


def landmark_voxels(annotated: Both, pair: str) -> Both:
    """The landmarks that both images have, each in its own image's voxels."""
    starts, ends = (in_the_world(own.points, own.image.file_grid) for own in annotated)
    targets = in_the_order_of(ends, starts, f"pair {pair}")
    known = np.isfinite(targets).all(axis=1)
    return Both(
        _in_voxels(starts.to_numpy()[known], annotated.fixed.image),
        _in_voxels(targets[known], annotated.moving.image),
    )
