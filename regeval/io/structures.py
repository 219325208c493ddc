"""Labels that come with names, and so match by those and not by their numbers."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from regeval.core.group import Group, Subject
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.io.dicom.structures import name_key, structure_layers


def names_in(labels: Subject | Group) -> dict[int, str]:
    """By id, of labels that were read from DICOM structures."""
    notes = (labels[0] if isinstance(labels, Group) else labels).notes
    return {int(label): name for label, name in notes.get("structures", {}).items()}


def _ids_among(labels: Subject, names: Mapping[int, str]) -> dict[int, int]:
    ids = {name_key(name): label for label, name in names.items()}
    return {own: ids.get(name_key(name), 0) for own, name in names_in(labels).items()}


def _looked_up(labels: np.ndarray, *, ids: Mapping[int, int]) -> np.ndarray:
    found = np.zeros_like(labels)
    for own, shared in ids.items():
        found[labels == own] = shared
    return found


def renumbered(labels: Subject, names: Mapping[int, str]) -> Subject:
    """With the ids that these `names` have, and 0 for a structure that is not among them."""
    ids = _ids_among(labels, names)
    if all(own == shared for own, shared in ids.items()):
        return labels
    return labels._replace(data=task(_looked_up, labels.data, ids=ids))


def drawn_on(image: Subject, labels: Subject, names: Mapping[int, str]) -> Subject:
    """From their file again, on the image's own voxels, and in layers that keep each one whole."""
    if not image.grid.placed:
        raise InputError(
            f"{labels.source} is in millimetres, but {image.source} has no orientation metadata"
        )
    wanted = {label: names[label] for label in _ids_among(labels, names).values()}
    data = task(
        structure_layers, path=Path(labels.source).absolute(), grid=image.grid, names=wanted
    )
    return image._replace(source=labels.source, data=data)
