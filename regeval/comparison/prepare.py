"""What is made ready before any case is warped: a pair's fixed image, or a group's template."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from regeval.comparison.case import Frame
from regeval.comparison.evaluation import Plan
from regeval.comparison.reader import FileRef, Reader, Stored, TaskFiles, load
from regeval.comparison.request import DrawnMask, FixedInput, GroupSpace, Options, Request
from regeval.engine.rows import KeptArray, RowStore
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, warn
from regeval.models.context import (
    Lattice,
    foreground_radius,
    natural_scale,
    scale_for,
    scale_of_grid,
    subjects_for_scale,
)
from regeval.output.thumbnails import camera_for
from regeval.scores.detail import FineLattice, WarpedDetail
from regeval.scores.pair_misfit import PairMisfit, fixed_detail, inner_part
from regeval.stack.grid import Grid
from regeval.stack.group import Group, Subject
from regeval.stack.labels import without_background
from regeval.stack.layout import Layout
from regeval.warps.fields import identity_field, voxel_map
from regeval.warps.foreground import fill_for, levels_if_any, without_padding
from regeval.warps.pull import pull_image


def _measure_radius(stored: Stored, *, file: FileRef, store: RowStore) -> tuple[float, KeptArray]:
    image = load(stored)
    return foreground_radius(image, file.grid, file.source), store.keep_array(image)


def _find_scale(originals: Group, subjects: list[TaskFiles], store: RowStore) -> float:
    sample = [subjects[index] for index in subjects_for_scale(originals)]
    images = [subject.methods[0].image for subject in sample]
    tasks = [
        task(_measure_radius, subject.files[image.place], file=image, store=store)
        for subject, image in zip(sample, images, strict=True)
    ]
    radii, kept = zip(*compute(tasks, "Scale"), strict=True)
    for subject, image, voxels in zip(sample, images, kept, strict=True):
        subject.files[image.place] = voxels
    return natural_scale(radii, originals)


def _warp_mask(drawn: DrawnMask, field: np.ndarray, grid: Grid) -> np.ndarray:
    matrix = voxel_map(grid, drawn.grid, "the mask")
    return pull_image(drawn.inside.view(np.uint8), field, matrix, "nearest")


def _carry_mask(
    stored: Stored, *, drawn: DrawnMask, grid: Grid, store: RowStore
) -> tuple[np.ndarray, KeptArray]:
    field = load(stored)
    return _warp_mask(drawn, field, grid), store.keep_array(field)


def _agreed_mask(drawn: DrawnMask, subject: TaskFiles, grid: Grid, store: RowStore) -> np.ndarray:
    """Where at least half put it, of the methods that share the first's originals."""
    fields = [(files.image.place, files.field.place) for files in subject.methods if files.field]
    if not fields:
        return _warp_mask(drawn, identity_field(grid), grid) > 0
    places = [field for image, field in fields if image == fields[0][0]]
    settings = {"drawn": drawn, "grid": grid, "store": store}
    tasks = [task(_carry_mask, subject.files[place], **settings) for place in places]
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
    context_lattice = detail_lattice = camera = None
    if "context" in plan.features:
        originals = Group(tuple(given.image for given in request.inputs_of(request.methods[0])))
        context_lattice = Lattice(grid, options.scale or _find_scale(originals, subjects, store))
    if plan.features & {"misfit", "residual"}:
        scale = context_lattice.scale if context_lattice else scale_of_grid(grid)
        detail_lattice = FineLattice(grid, scale)
    mask = find_mask(space, subjects, store)
    template = space.template and _read_template(space.template, grid)
    if options.pictures:
        camera = camera_for(grid, template, mask)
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
        camera=camera,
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
