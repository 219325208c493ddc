"""Images whose voxels have a true match, and their registrations.

All but Middlebury's are real images under simulated warps. The drawing of points was designed on
the `DESIGN` sets alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.error.sets import NOISE, brain_at_2_mm, simulated, two_scale_field
from benchmarks.shared.contenders import SHUFFLE, contenders
from benchmarks.shared.data import files_of
from benchmarks.shared.experiments import save_arrays
from benchmarks.shared.pairs import Pair, supplied, unit_scale, voxels
from benchmarks.shared.settings import sized, sized_table
from regeval.stack.grid import Grid
from regeval.warps.algebra import unmap_points
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear

N_SUBJECTS = sized(8, tiny=4)
TEMPLATE = sized(60, tiny=0)  # the OASIS subject from which the group is made


@dataclass(frozen=True)
class Registered:
    """Lists are by case. A group has no `fixed` images, and its `truth` leads to one template."""

    fixed: list[np.ndarray] | None
    moving: list[np.ndarray]
    grids: list[Grid]
    truth: list[np.ndarray]
    fields: dict[str, list[np.ndarray]]

    def matches(self, case: int, moving_case: int, points: np.ndarray) -> np.ndarray:
        """NaN where the truth is not known."""
        ends = np.float32(points + self.truth[case][tuple(np.int64(points).T)])
        return ends if self.fixed else unmap_points(self.truth[moving_case], ends)


def _fields(images: np.ndarray, file: Path) -> dict[str, np.ndarray]:
    """Each method's, to the first image. A groupwise one would move a pair's fixed image too."""
    if not file.exists():
        methods = contenders(images[0])
        names = [name for name in methods if len(images) > 2 or "groupwise" not in name]
        fields = {name: methods[name](images, 0) for name in names if name != SHUFFLE}
        save_arrays(fields, file)
    return dict(np.load(file))


def _registered(load: Callable[[], list[Pair]], folder: Path) -> Registered:
    pairs = load()
    found = [
        _fields(np.array([unit_scale(pair.fixed), unit_scale(pair.moving)]), folder / f"{i}.npz")
        for i, pair in enumerate(pairs)
    ]
    fields = {method: [one[method][1] for one in found] for method in found[0]}
    columns = [(pair.fixed, pair.moving, pair.grid, pair.true_field) for pair in pairs]
    return Registered(*map(list, zip(*columns, strict=True)), fields)


def _warped(dataset: str, pattern: str, which: slice, spacing: tuple = (1, 1)) -> list[Pair]:
    """Even seeds keep the contrast, which the methods need to be good."""
    images = map(voxels, files_of(dataset, pattern)[which])
    if dataset.startswith("miccai"):
        images = map(brain_at_2_mm, images)
    return [simulated(image, np.array(spacing, float), 2 * i) for i, image in enumerate(images)]


def _middlebury() -> list[Pair]:
    """The true flow is known at every eighth pixel."""
    pairs = []
    for pair in supplied("middlebury-2d").values():
        starts, ends = pair.landmarks
        field = np.full((*pair.fixed.shape, 2), np.nan)
        field[tuple(np.rint(starts).astype(int).T)] = ends - starts
        pairs.append(replace(pair, true_field=field))
    return pairs


def _group(folder: Path) -> Registered:
    template = unit_scale(voxels(files_of("oasis-2d", "*/slice_orig.nii.gz")[TEMPLATE]))
    grid = Grid(template.shape, np.eye(4))
    truth = [two_scale_field(grid, 3, seed) for seed in range(N_SUBJECTS)]
    images = np.array([linear(template, endpoints(field)) for field in truth])
    images += np.random.default_rng(0).normal(0, NOISE, images.shape)
    fields = {name: list(some) for name, some in _fields(images, folder / "all.npz").items()}
    return Registered(None, list(images), [grid] * N_SUBJECTS, truth, fields)


def _set_of(*arguments: object) -> Callable[[Path], Registered]:
    return partial(_registered, partial(_warped, *arguments))


REAL_DESIGN = {
    "brain slices": _set_of("oasis-2d", "*/slice_orig.nii.gz", slice(40, 46)),
    "sunnybrook": _set_of("sunnybrook-2d", "images/*", slice(8)),
}
REAL_HELD_OUT = {
    "brain volumes": _set_of("miccai2012-3d", "*_SS.nii.gz", slice(3, 4), (2, 2, 2)),
    "head and neck CT": _set_of("headneck-ct-3d", "images/*", slice(4), (3.9, 3.9, 2.5)),
    "acdc": _set_of("acdc-2d", "images/*", slice(24)),
    "echo": _set_of("echo-2d", "fixed/*", slice(6)),
    "retina": _set_of("retina-centred-2d", "fixed/*", slice(3)),
    "histology": _set_of("histology-2d", "images/*", slice(2)),
    "middlebury": partial(_registered, _middlebury),
    "group of brain slices": _group,
}
DESIGN = sized_table(REAL_DESIGN, tiny=["sunnybrook"])
HELD_OUT = sized_table(REAL_HELD_OUT, tiny=["histology", "group of brain slices"])
