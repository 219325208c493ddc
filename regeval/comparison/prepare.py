"""What is made ready before any case is warped: a pair's fixed image, or a group's template."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from regeval.comparison.case import Frame
from regeval.comparison.evaluation import Plan
from regeval.comparison.reader import FileRef, Reader, Stored, TaskFiles, load
from regeval.comparison.request import DrawnMask, FixedInput, GroupSpace, Options, Request
from regeval.engine.rows import KeptArray, RowStore
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, warn
from regeval.metrics.labels import ids_in
from regeval.models.context import (
    Lattice,
    Matches,
    foreground_radius,
    scale_for,
    scale_of_grid,
)
from regeval.output.thumbnails import camera_for
from regeval.output.volumes import Volume, fixed_volume
from regeval.scores.detail import FineLattice, WarpedDetail
from regeval.scores.image_stats import CountedVoxels
from regeval.scores.pair_misfit import PairMisfit, fixed_detail
from regeval.stack.grid import Grid
from regeval.stack.group import Subject
from regeval.stack.labels import without_background
from regeval.stack.layout import Layout
from regeval.warps.fields import identity_field, voxel_map
from regeval.warps.foreground import fill_for, levels_if_any, without_padding
from regeval.warps.pull import pull_image

MOST_FOR_SCALE = 40  # subjects


@dataclass(frozen=True, eq=False)
class GroupScope:
    """The voxels that count. `known` and `unmapped` are set once some have turned out to be NaN."""

    frame: Frame
    store: RowStore
    voxels: CountedVoxels
    known: np.ndarray | None = None
    unmapped: Matches | None = None

    @property
    def counted(self) -> np.ndarray:
        return self.frame.image_of(self.voxels.counted)

    def check_lattice(self) -> None:
        lattice = self.frame.context_lattice
        if lattice and not self.counted[lattice.spans].any():
            cause = "the mask is" if self.known is None else "the voxels that are not NaN are"
            raise InputError(
                f"{cause} too small for a scale of {lattice.scale:.3g} {lattice.grid.unit}"
            )


def _apply_and_keep(stored: Stored, *, work: Callable, store: RowStore) -> tuple[Any, KeptArray]:
    voxels = load(stored)
    return work(voxels), store.keep_array(voxels)


def _find_scale(request: Request, subjects: list[TaskFiles], store: RowStore) -> float:
    """In millimetres. It comes from the originals alone, so it is the same for every method."""
    originals = [given.image for given in request.inputs_of(request.methods[0])]
    # An even sample, which does not depend on the order of the subjects.
    by_name = sorted(range(len(originals)), key=lambda index: originals[index].name)
    sample = [subjects[index] for index in by_name[:: math.ceil(len(by_name) / MOST_FOR_SCALE)]]
    tasks = []
    for subject in sample:
        image = subject.methods[0].image
        radius = partial(foreground_radius, grid=image.grid, source=image.source)
        tasks.append(task(_apply_and_keep, subject.files[image.place], work=radius, store=store))
    radii, kept = zip(*compute(tasks, "Scale"), strict=True)
    for subject, voxels in zip(sample, kept, strict=True):
        subject.files[subject.methods[0].image.place] = voxels
    finest = np.median([original.grid.spacing.min() for original in originals])
    return scale_for(float(np.median(radii)), float(finest))


def _agreed_mask(drawn: DrawnMask, subject: TaskFiles, grid: Grid, store: RowStore) -> np.ndarray:
    """Where at least half put it, of the methods that share the first's originals."""
    matrix = voxel_map(grid, drawn.grid, "the mask")
    carry = partial(pull_image, drawn.inside.view(np.uint8), matrix=matrix, interpolation="nearest")
    fields = [(files.image.place, files.field.place) for files in subject.methods if files.field]
    if not fields:
        return carry(identity_field(grid)) > 0
    places = [field for image, field in fields if image == fields[0][0]]
    tasks = [task(_apply_and_keep, subject.files[at], work=carry, store=store) for at in places]
    masks, kept = zip(*compute(tasks), strict=True)
    for place, field in zip(places, kept, strict=True):
        subject.files[place] = field
    return 2 * np.sum(masks, axis=0) >= len(masks)


def find_mask(space: GroupSpace, subjects: list[TaskFiles], store: RowStore) -> np.ndarray | None:
    masks = [_agreed_mask(one, subjects[one.case], space.grid, store) for one in space.drawn_masks]
    if masks and not np.any(masks):
        raise InputError("the mask lies outside what the fields reach of its subject's image")
    return np.any(masks, axis=0) if masks else space.mask


def _resample_template(image: np.ndarray, *, matrix: np.ndarray, grid: Grid) -> np.ndarray:
    image = without_padding(image)
    return pull_image(image, identity_field(grid), matrix, "linear", fill_for(image))


def _read_template(template: Subject, grid: Grid) -> np.ndarray | None:
    matrix = voxel_map(grid, template.grid, template.source)
    (image,) = compute([task(_resample_template, template.data, matrix=matrix, grid=grid)])
    if levels_if_any(image) is None:
        warn(f"{template.source} is blank where the images lie, so they are not checked against it")
        return None
    return image


def prepare_group(
    request: Request, plan: Plan, subjects: list[TaskFiles], store: RowStore
) -> Frame:
    """A file that is read here is kept in its own place among the files, so it is read once."""
    space = request.space
    assert space
    grid = space.grid
    options = request.options
    context_lattice = detail_lattice = None
    if "context" in plan.features:
        context_lattice = Lattice(grid, options.scale or _find_scale(request, subjects, store))
    if plan.features & {"misfit", "residual"}:
        scale = context_lattice.scale if context_lattice else scale_of_grid(grid)
        detail_lattice = FineLattice(grid, scale)
    mask = find_mask(space, subjects, store)
    template = space.template and _read_template(space.template, grid)
    return Frame(
        grid,
        space.layout,
        plan,
        options,
        is_pair=False,
        mask=mask,
        fixed=template,
        detail_lattice=detail_lattice,
        context_lattice=context_lattice,
        camera=camera_for(grid, template, mask) if options.pictures else None,
    )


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
    volume: Volume | None

    def counted(self, missing: np.ndarray) -> np.ndarray:
        return ~missing if self.frame.mask is None else self.frame.mask & ~missing

    def structures(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each label with its mask, one at a time. Fuzzy ones go by their places."""
        if self.labels is None:
            return
        for place, layer in enumerate(label_layers(self.labels, self.frame.grid)):
            if layer.dtype.kind != "f":
                yield from ((label, layer == label) for label in sorted(ids_in(layer)))
            elif layer.max() >= 0.5:
                yield place, layer >= 0.5

    def misfit(self, missing: np.ndarray, seen: np.ndarray) -> PairMisfit:
        """Within the aperture that is `seen`, unless the mask lies at its edge."""
        detail = self.detail
        unseen = missing | ~seen
        window = 4 * self.lattice.strides + 1  # a voxel is scored only if all of this is seen
        if (unseen != missing).any() and self.counted(maximum_filter(unseen, window)).any():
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
        return cls(found.add(fixed.image), fixed.labels and found.add(*fixed.labels), mask, regions)


def prepare_fixed(
    stored: Sequence[Stored], *, files: FixedFiles, plan: Plan, options: Options
) -> Fixed:
    reader = Reader(stored)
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
    volume = fixed_volume(image, outlined, mask, given_grid) if plan.keeps_volumes else None
    frame = Frame(
        file.grid,
        Layout.of(image),
        plan,
        options,
        is_pair=True,
        mask=mask,
        fixed=image,
        camera=camera,
    )
    return Fixed(frame, image, lattice, detail, labels, regions, scene, volume)


def label_layers(labels: np.ndarray, grid: Grid) -> list[np.ndarray]:
    return [labels] if labels.ndim == grid.ndim else list(np.moveaxis(labels, -1, 0))
