"""A fixed image, with all that its pairs need of it."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from regeval.comparison.evaluate.case import (
    Frame,
)
from regeval.comparison.evaluate.reader import (
    FileRef,
    Reader,
    TaskFiles,
)
from regeval.comparison.evaluate.results import Plan
from regeval.comparison.request import FixedInput, Options
from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.io.thumbnails.camera import camera_for
from regeval.measures.label_sums import without_background
from regeval.measures.misfit.detail import FineLattice, WarpedDetail
from regeval.measures.misfit.pair import PairMisfit, fixed_detail, inner_part
from regeval.models.context import foreground_radius, scale_for


@dataclass(frozen=True, eq=False)
class Fixed:
    """A fixed image, made ready once for all the pairs and methods that have it."""

    frame: Frame
    image: np.ndarray
    lattice: FineLattice
    detail: WarpedDetail
    labels: np.ndarray | None
    regions: np.ndarray | None
    scene: str

    def counted(self, missing: np.ndarray) -> np.ndarray:
        return ~missing if self.frame.mask is None else self.frame.mask & ~missing

    def misfit(self, missing: np.ndarray, seen: np.ndarray) -> PairMisfit:
        """Within the aperture that is `seen`, unless the mask lies at its edge."""
        detail = self.detail
        unseen = missing | ~seen
        if (unseen != missing).any() and self.counted(~inner_part(unseen, self.lattice)).any():
            missing = unseen
            detail = fixed_detail(self.image, seen, self.lattice)
        is_masked = self.frame.mask is not None
        return PairMisfit(detail, self.lattice, self.counted(missing), missing, is_masked)


class FixedFiles(NamedTuple):
    image: FileRef
    labels: FileRef | None
    mask: FileRef | None
    regions: FileRef | None

    @classmethod
    def of(cls, fixed: FixedInput, found: TaskFiles) -> "FixedFiles":
        mask, regions = (subject and found.add(subject) for subject in (fixed.mask, fixed.regions))
        return cls(found.add(fixed.image), found.add_labels(fixed.labels), mask, regions)


def prepare_fixed(reader: Reader, files: FixedFiles, plan: Plan, options: Options) -> Fixed:
    given_grid = files.image.grid
    # Each method's view of the moving image is placed from here, so it always has a place.
    file = files.image._replace(grid=given_grid.as_placed())
    image = reader.original(file)
    labels = outlined = files.labels and reader.original_labels(files.labels)
    if files.labels and labels is not None and files.labels.channels is not None:
        labels = without_background(labels, files.labels.source, files.labels.channels)
        outlined = (labels.argmax(axis=-1) + 1) * (labels.sum(axis=-1) >= 0.5)
    elif labels is not None and labels.ndim > image.ndim:
        outlined = reduce(
            lambda below, top: np.where(top, top, below), label_layers(labels, given_grid)
        )
    mask = files.mask and reader.read_mask(files.mask)
    regions = files.regions and reader.read_labels(files.regions)
    scale = options.scale or scale_for(
        foreground_radius(image, given_grid, file.source), given_grid.spacing.min()
    )
    lattice = FineLattice(file.grid, scale)
    detail = fixed_detail(image, np.isfinite(image), lattice)
    camera = camera_for(given_grid, image, mask) if options.pictures else None
    scene = camera.scene("fixed image", image, outlined, mask) if camera else ""
    frame = Frame(
        file.grid,
        Layout.of(image),
        plan,
        options,
        is_pair=True,
        mask=mask,
        fixed=image,
        detail_lattice=None,
        context_lattice=None,
        camera=camera,
    )
    return Fixed(frame, image, lattice, detail, labels, regions, scene)


def label_layers(labels: np.ndarray, grid: Grid) -> list[np.ndarray]:
    return [labels] if labels.ndim == grid.ndim else list(np.moveaxis(labels, -1, 0))
