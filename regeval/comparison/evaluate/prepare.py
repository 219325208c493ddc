"""What must be known of a group before any subject is warped: its scale, mask and template.

A file that is read here is kept, and takes its own place among the files, so it is read once.
"""

import numpy as np

from regeval.comparison.evaluate.case import Frame
from regeval.comparison.evaluate.reader import FileRef, TaskFiles
from regeval.comparison.evaluate.results import Plan
from regeval.comparison.request import DrawnMask, GroupSpace, Request
from regeval.core.grid import Grid
from regeval.core.group import Group, Subject
from regeval.engine.deferred import Deferred, load
from regeval.engine.rows import KeptArray, RowStore
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, warn
from regeval.io.thumbnails.camera import camera_for
from regeval.measures.misfit.detail import FineLattice
from regeval.models.context import (
    Lattice,
    foreground_radius,
    natural_scale,
    scale_of_grid,
    subjects_for_scale,
)
from regeval.warps.fields import identity_field, voxel_map
from regeval.warps.foreground import fill_for, levels_if_any, without_padding
from regeval.warps.pull_kernels import pull_image


def _measure_radius(
    stored: np.ndarray | Deferred, *, file: FileRef, store: RowStore
) -> tuple[float, KeptArray]:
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
    stored: np.ndarray | Deferred, *, drawn: DrawnMask, grid: Grid, store: RowStore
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
