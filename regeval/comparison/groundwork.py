"""What must be known before any subject is visited: its files, scale, mask and template.

A file that is read here is kept, and takes its own place among the files, so it is read once.
"""

from typing import Any

import numpy as np

from regeval.comparison.lineup import Lineup, Registration
from regeval.comparison.masks import Drawn, agreed_mask
from regeval.comparison.reader import Input, enlisted, read_in_their_tasks
from regeval.comparison.visit import Inputs
from regeval.core.grid import Grid
from regeval.core.group import Group, Subject
from regeval.engine.deferred import Deferred, load
from regeval.engine.rows import KeptArray, RowStore
from regeval.engine.tasks import compute, task
from regeval.errors import warn
from regeval.measures.misreading import probes_for
from regeval.models.context import head_radius, natural_scale, subjects_for_scale
from regeval.warps.fields import still_field, voxel_map
from regeval.warps.foreground import fill_for, levels_if_any, without_padding
from regeval.warps.pull_kernels import pull_image


def files_by_subject(lineup: Lineup) -> tuple[list[list[Any]], list[list[Inputs]]]:
    """Each subject's distinct files, and which of them each method uses."""
    files: list[list[Any]] = [[] for _ in lineup.subjects]

    def entry(subject: Subject, index: int, channels: np.ndarray | None = None) -> Input:
        return enlisted(files[index], subject, channels)

    def inputs(name: str, one: Registration) -> list[Inputs]:
        probes = probes_for(one.fields, one.images, lineup.grid) if one.fields else []
        labels = dict(zip(lineup.labelled, one.labels or (), strict=False))
        channels = one.labels.channels if one.labels else None
        return [
            Inputs(
                method=name if len(lineup.registrations) > 1 else "",
                image=entry(image, index),
                labels=entry(labels[index], index, channels) if index in labels else None,
                field=entry(one.fields[index], index) if one.fields else None,
                landmarks=lineup.landmarks.get(index),
                probe=probes[index] if probes and (probes[index].rivals or one.warped) else None,
                warped=entry(one.warped[index], index) if index in one.warped else None,
            )
            for index, image in enumerate(one.images)
        ]

    by_method = [inputs(name, one) for name, one in lineup.registrations.items()]
    methods = [list(own) for own in zip(*by_method, strict=True)]
    return read_in_their_tasks(files), methods


def _measure_head(
    stored: np.ndarray | Deferred, *, grid: Grid, source: str, store: RowStore
) -> tuple[float, KeptArray]:
    image = load(stored)
    return head_radius(image, grid, source), store.keep_array(image)


def find_scale(
    originals: Group, files: list[list[Any]], methods: list[list[Inputs]], store: RowStore
) -> float:
    sample = {index: methods[index][0].image for index in subjects_for_scale(originals)}
    tasks = [
        task(_measure_head, files[index][own.place], grid=own.grid, source=own.source, store=store)
        for index, own in sample.items()
    ]
    radii = []
    for (index, own), (radius, kept) in zip(sample.items(), compute(tasks, "Scale"), strict=True):
        files[index][own.place] = kept
        radii.append(radius)
    return natural_scale(radii, originals)


def _carry_mask(
    stored: np.ndarray | Deferred, *, drawn: Drawn, grid: Grid, store: RowStore
) -> tuple[np.ndarray, KeptArray]:
    field = load(stored)
    return drawn.pulled(field, grid), store.keep_array(field)


def find_mask(
    lineup: Lineup, files: list[list[Any]], methods: list[list[Inputs]], store: RowStore
) -> np.ndarray | None:
    """A drawn mask is carried by the methods that share the originals of the first with fields."""
    grid = lineup.grid
    pulled = []
    for drawn in lineup.drawn:
        own_files = files[drawn.subject]
        with_fields = [own for own in methods[drawn.subject] if own.field]
        if not with_fields:
            pulled.append([drawn.pulled(still_field(grid), grid)])
            continue
        original = with_fields[0].image.place
        places = [
            own.field.place for own in with_fields if own.field and own.image.place == original
        ]
        how = {"drawn": drawn, "grid": grid, "store": store}
        carried = compute([task(_carry_mask, own_files[place], **how) for place in places])
        for place, (_, kept) in zip(places, carried, strict=True):
            own_files[place] = kept
        pulled.append([mask for mask, _ in carried])
    return agreed_mask(pulled) if pulled else lineup.mask


def _on_the_grid(image: np.ndarray, *, own: Grid, grid: Grid, source: str) -> np.ndarray:
    image = without_padding(image)
    matrix = voxel_map(grid, own, source)
    return pull_image(image, still_field(grid), matrix, True, fill_for(image))


def find_template(lineup: Lineup) -> np.ndarray | None:
    template = lineup.template
    if template is None:
        return None
    how = {"own": template.grid, "grid": lineup.grid, "source": template.source}
    (image,) = compute([task(_on_the_grid, template.data, **how)])
    if levels_if_any(image) is None:
        warn(f"{template.source} is blank where the images lie, so they are not held against it")
        return None
    return image
