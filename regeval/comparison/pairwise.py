"""What takes a group's subjects two by two: inner products, and the transfer of landmarks.

A large group goes through this in batches, so that the cost grows no faster than the subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from regeval.comparison.case import CaseFeatures
from regeval.comparison.evaluation import MethodResult
from regeval.comparison.prepare import GroupScope
from regeval.comparison.request import Request
from regeval.core.texture import Gram, check_not_constant, gram_of_rows, warn_of_duplicates
from regeval.engine.rows import KeptArray, RowStore, unparked, whole_row
from regeval.engine.tasks import compute, sent_once, task
from regeval.metrics.landmarks import fill_gaps, reference_points, transfer_errors, transfer_sums
from regeval.models.context import ContextScope, Surroundings, context_products, surroundings_of
from regeval.models.mixture import component_of, nearest_components
from regeval.models.pooling import (
    MOST_MODELLED,
    MapSums,
    Pooled,
    batches_of,
    distances_to_the_rest,
    pool,
)
from regeval.stack.grid import Grid


def _some(items: Sequence, indices: Sequence[int]) -> list:
    return [items[index] for index in indices]


def _read_surroundings(scope: ContextScope, *, kept: tuple, store: RowStore) -> Surroundings:
    contrast, matches = map(unparked, kept)
    found = surroundings_of(contrast, matches, scope)
    return found._replace(readings=store.keep(whole_row(found.readings)))


@dataclass(frozen=True, eq=False)
class MethodRows:
    """What the method of this `name` has left of each of the request's `subjects`."""

    request: Request
    name: str
    subjects: list[CaseFeatures]
    scope: GroupScope

    @property
    def normalise(self) -> bool:
        return self.request.options.specificity.normalise

    @cached_property
    def sources(self) -> list[str]:
        return [given.image.source for given in self.request.inputs_of(self.name)]

    def _rows(self, batch: list[int]) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """The batch's images, their means, and the voxels that count."""
        subjects = _some(self.subjects, batch)
        means = np.array([subject.mean for subject in subjects])
        return [subject.image for subject in subjects], means, self.scope.voxels.counted.ravel()

    def _checked(self, gram: Gram, batch: list[int]) -> Gram:
        if self.normalise:
            is_masked = not self.scope.voxels.counted.all()
            check_not_constant(gram.deviations, _some(self.sources, batch), is_masked)
        return gram

    def gram(self, batch: list[int]) -> Gram:
        return self._checked(gram_of_rows(*self._rows(batch)), batch)

    def pooled(self, batch: list[int], *, with_regions: bool) -> Pooled:
        frame = self.scope.frame
        deviations = np.array([self.subjects[index].deviation for index in batch])
        atlas = self.request.reference.regions if with_regions else None
        regions = frame.layout.row(atlas) if isinstance(atlas, np.ndarray) else None
        found = pool(*self._rows(batch), deviations if frame.options.diagnose else None, regions)
        self._checked(found.gram, batch)
        return found

    def context_products(self, batch: list[int]) -> tuple[np.ndarray, list[float]]:
        """With each subject's coverage.

        The readings are several times the size of what they are read from, so they are made only
        now, for one method and one batch at a time.
        """
        lattice = self.scope.frame.context_lattice
        assert lattice
        counted = self.scope.counted[lattice.spans]
        n_readings = np.count_nonzero(counted) * lattice.n_offsets
        shared = sent_once(ContextScope(lattice, counted, self.scope.unmapped))
        with self.scope.store.for_one_step(4 * int(n_readings) * len(batch)) as store:
            kept = [(one.contrast, one.matches) for one in _some(self.subjects, batch)]
            tasks = [task(_read_surroundings, shared, kept=one, store=store) for one in kept]
            found = compute(tasks, "Surroundings")
            return context_products(found), [one.coverage for one in found]

    def warn_of_duplicates(self) -> None:
        """In any batches. Only images of the same mean and deviation need be multiplied."""
        moments = [(subject.mean, subject.deviation) for subject in self.subjects]
        table = pd.DataFrame(moments, columns=["mean", "deviation"])
        alike = table[table.duplicated(keep=False)].sort_values(["mean", "deviation"])
        if suspects := alike.index[:MOST_MODELLED].tolist():
            warn_of_duplicates(self.gram(suspects), _some(self.sources, suspects), self.normalise)


def _components(rows: MethodRows) -> np.ndarray:
    """Each subject's: as named, or by clustering one batch and adding the others to that."""
    components = rows.request.options.components
    if not isinstance(components, int):
        return component_of(components, np.empty(0), rows.sources)
    members = np.zeros(len(rows.subjects), int)
    if components == 1:
        return members
    first, *others = batches_of(rows.request.case_names)
    products = rows.gram(first).products(rows.normalise)
    members[first] = component_of(components, products, _some(rows.sources, first))
    for batch in others:
        products = rows.gram(first + batch).products(rows.normalise)
        members[batch] = nearest_components(products, members[first])
    return members


def _model(rows: MethodRows, batches: list[list[int]], members: np.ndarray) -> MethodResult:
    plan = rows.scope.frame.plan
    model = None
    distances = np.zeros(len(members))
    cases = [subject.result for subject in rows.subjects]
    sums = MapSums()
    for batch in batches:
        texture = products = context = None
        if "texture" in plan.features:
            texture = rows.pooled(batch, with_regions=model is None)
            products = texture.gram.products(rows.normalise)
            if texture.maps is not None and len(batches) > 1:
                sums.add(texture.maps, len(batch))
        if "context" in plan.features:
            context, coverages = rows.context_products(batch)
            products = context
            for index, coverage in zip(batch, coverages, strict=True):
                cases[index] = replace(cases[index], coverage=coverage)
        if products is not None:
            distances[batch] = distances_to_the_rest(products, members[batch])
        model = model or MethodResult(cases, texture=texture, context=context, distances=distances)
    assert model
    if model.texture is None:
        return model
    if len(batches) == 1:
        warn_of_duplicates(model.texture.gram, rows.sources, rows.normalise)
        return model
    rows.warn_of_duplicates()
    maps = None if model.texture.maps is None else sums.maps()
    return replace(model, texture=model.texture._replace(maps=maps))


def models_of(methods: list[MethodRows]) -> tuple[list[MethodResult], np.ndarray, list[int]]:
    """Each method's; each subject's component; and the modelled subjects."""
    first = methods[0]
    has_texture = "texture" in first.scope.frame.plan.features
    members = _components(first) if has_texture else np.zeros(len(first.subjects), int)
    batches = batches_of(first.request.case_names, members)
    return [_model(rows, batches, members) for rows in methods], members, batches[0]


def _to_reference(*, field: KeptArray, points: np.ndarray) -> np.ndarray:
    return reference_points(fill_gaps(field.load()), points)


def _to_subject(
    *, field: KeptArray, points: np.ndarray, places: np.ndarray, grid: Grid
) -> np.ndarray:
    return transfer_errors(fill_gaps(field.load()), points, places, grid)


def landmark_transfers(rows: MethodRows) -> np.ndarray | None:
    """Each subject's landmarks go to the reference, and from there to the others of its batch."""
    grid = rows.scope.frame.grid
    carriers = {
        case.name: {"field": subject.field, "points": case.landmarks.moving}
        for subject, case in zip(rows.subjects, rows.request.cases, strict=True)
        if case.landmarks
    }
    if not carriers:
        return None
    sums = np.zeros((2, len(carriers)))
    for indices in batches_of(list(carriers)):
        batch = _some(list(carriers.values()), indices)
        places = np.array(compute([task(_to_reference, **one) for one in batch]))
        errors = compute([task(_to_subject, places=places, grid=grid, **one) for one in batch])
        sums[:, indices] = transfer_sums(np.array(errors))
    return sums
