"""What takes a group's subjects two by two: inner products, and the transfer of landmarks.

A large group goes through this in batches, so that the cost grows no faster than the subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from regeval.comparison.case import CaseFeatures, KeptContext
from regeval.comparison.evaluation import MethodResult, Plan
from regeval.comparison.request import Options, Request
from regeval.core.texture import Gram, check_not_constant, gram_of_rows, warn_of_duplicates
from regeval.engine.rows import KeptArray, RowStore, whole_row
from regeval.engine.tasks import compute, sent_once, task
from regeval.metrics.landmarks import fill_gaps, reference_points, transfer_errors, transfer_sums
from regeval.models.context import Lattice, Matches, Surroundings, context_products, surroundings_of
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


@dataclass(frozen=True, eq=False)
class ContextScope:
    """The points round whose matches the contrast is read, as `surroundings_of` takes them."""

    lattice: Lattice
    counted: np.ndarray
    unmapped: Matches | None


def _read_surroundings(scope: ContextScope, *, kept: KeptContext, store: RowStore) -> Surroundings:
    contrast = kept.contrast.load()
    matches = Matches(kept.on_lattice.load(), kept.sparse)
    found = surroundings_of(contrast, matches, scope.lattice, scope.counted, scope.unmapped)
    return found._replace(readings=store.keep(whole_row(found.readings)))


@dataclass(frozen=True, eq=False)
class MethodRows:
    """One method's, by subject. `counted` and `regions` are rows too."""

    features: list[CaseFeatures]
    means: np.ndarray
    deviations: np.ndarray
    sources: list[str]
    counted: np.ndarray
    regions: np.ndarray | None
    options: Options
    context: ContextScope | None
    store: RowStore

    @property
    def normalise(self) -> bool:
        return self.options.specificity.normalise

    def _images(self, batch: list[int]) -> list[Any]:
        return [self.features[index].image for index in batch]

    def _checked(self, gram: Gram, batch: list[int]) -> Gram:
        if self.normalise:
            check_not_constant(gram.deviations, _some(self.sources, batch), not self.counted.all())
        return gram

    def gram(self, batch: list[int]) -> Gram:
        gram = gram_of_rows(self._images(batch), self.means[batch], self.counted)
        return self._checked(gram, batch)

    def pooled(self, batch: list[int], *, with_regions: bool) -> Pooled:
        deviations = self.deviations[batch] if self.options.diagnose else None
        regions = self.regions if with_regions else None
        found = pool(self._images(batch), self.means[batch], deviations, self.counted, regions)
        self._checked(found.gram, batch)
        return found

    def context_products(self, batch: list[int]) -> tuple[np.ndarray, list[float]]:
        """With each subject's coverage.

        The readings are several times the size of what they are read from, so they are made only
        now, for one method and one batch at a time.
        """
        assert self.context
        n_readings = np.count_nonzero(self.context.counted) * self.context.lattice.n_offsets
        shared = sent_once(self.context)
        with self.store.for_one_step(4 * int(n_readings) * len(batch)) as store:
            kept = [self.features[index].context for index in batch]
            tasks = [task(_read_surroundings, shared, kept=one, store=store) for one in kept]
            found = compute(tasks, "Surroundings")
            return context_products(found), [one.coverage for one in found]

    def warn_of_duplicates(self) -> None:
        """In any batches. Only images of the same mean and deviation need be multiplied."""
        table = pd.DataFrame({"mean": self.means, "deviation": self.deviations})
        alike = table[table.duplicated(keep=False)].sort_values(["mean", "deviation"])
        if suspects := alike.index[:MOST_MODELLED].tolist():
            warn_of_duplicates(self.gram(suspects), _some(self.sources, suspects), self.normalise)


def _components(rows: MethodRows, names: list[str]) -> np.ndarray:
    """Each subject's: as named, or by clustering one batch and adding the others to that."""
    components = rows.options.components
    if not isinstance(components, int):
        return component_of(components, np.empty(0), rows.sources)
    members = np.zeros(len(names), int)
    if components == 1:
        return members
    first, *others = batches_of(names)
    products = rows.gram(first).products(rows.normalise)
    members[first] = component_of(components, products, _some(rows.sources, first))
    for batch in others:
        products = rows.gram(first + batch).products(rows.normalise)
        members[batch] = nearest_components(products, members[first])
    return members


def _model(
    rows: MethodRows, batches: list[list[int]], members: np.ndarray, plan: Plan
) -> MethodResult:
    model = None
    distances = np.zeros(len(members))
    cases = [features.result for features in rows.features]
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


def models_of(
    methods: list[MethodRows], names: list[str], plan: Plan
) -> tuple[list[MethodResult], np.ndarray, list[int]]:
    """Each method's; each subject's component; and the modelled subjects."""
    members = np.zeros(len(names), int)
    if "texture" in plan.features:
        members = _components(methods[0], names)
    batches = batches_of(names, members)
    return [_model(rows, batches, members, plan) for rows in methods], members, batches[0]


def _to_reference(*, field: KeptArray, points: np.ndarray) -> np.ndarray:
    return reference_points(fill_gaps(field.load()), points)


def _to_subject(
    *, field: KeptArray, points: np.ndarray, places: np.ndarray, grid: Grid
) -> np.ndarray:
    return transfer_errors(fill_gaps(field.load()), points, places, grid)


def _transfers(carriers: list[dict], grid: Grid) -> np.ndarray:
    places = np.array(compute([task(_to_reference, **carrier) for carrier in carriers]))
    errors = compute([task(_to_subject, places=places, grid=grid, **one) for one in carriers])
    return transfer_sums(np.array(errors))


def landmark_transfers(
    request: Request, fields: list[KeptArray | None], grid: Grid
) -> np.ndarray | None:
    """Each subject's landmarks go to the reference, and from there to the others of its batch."""
    carriers = {
        case.name: {"field": field, "points": case.landmarks.moving}
        for field, case in zip(fields, request.cases, strict=True)
        if case.landmarks
    }
    if not carriers:
        return None
    batches = (_some(list(carriers.values()), batch) for batch in batches_of(list(carriers)))
    return np.hstack([_transfers(batch, grid) for batch in batches])
