"""Every score of every registration of one set of pairs, as `compare_pairs` works them out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.groups.register import nearest_to_the_mean
from benchmarks.groups.scores import REGIONS, open_group, rough_mask
from benchmarks.pairs.register import METHODS, SETS_AND_GROUPS, TO_A_TEMPLATE
from benchmarks.shared.contenders import SHUFFLE, STIFF
from benchmarks.shared.experiments import kept, require_registered, workers
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.pairs import SETS, Pair
from benchmarks.shared.settings import sized
from regeval.api.pair_request import pair_request
from regeval.comparison.evaluation import CaseResult
from regeval.comparison.pairs import score_pairs
from regeval.comparison.registry import measures_for
from regeval.comparison.request import Options
from regeval.comparison.run import plan_for
from regeval.metrics.labels import structure_scores
from regeval.metrics.landmarks import landmark_distances
from regeval.stack.stacks import make_stack
from regeval.warps.foreground import fill_for
from regeval.warps.pull import pull_image

LOST = "lost"  # a shift that leaves three tenths of the image in the frame
WITH_FIELDS = [*METHODS, LOST]
# The shuffle's image is a perfect match, which only its field gives away.
AS_WARPED = [name for name in WITH_FIELDS if name != SHUFFLE]
BLURRED = [(name, width) for name in ("none", STIFF) for width in sized((0.7, 1.5, 3), tiny=(1.5,))]
SIMILARITIES = ("correlation", "local_correlation", "mutual_information")
PIXELS_A_DICE = 50  # so that a gap of 0.02 in Dice stands for one of a pixel in landmark error
MOST_TO_A_TEMPLATE = sized(10, tiny=2)
MOST_WARPED = sized(4, tiny=1)  # pairs of slices, since each warped image takes a search of its own

KINDS = {name: one.kind for name, one in SETS.items()}
KINDS |= {name: GROUPS[name].anatomy for name in TO_A_TEMPLATE}
DESIGN = [name for name, one in SETS_AND_GROUPS.items() if not one.held_out]

Fields = dict[str, np.ndarray]
Cases = list[list[CaseResult]]  # by method, and then by pair


@dataclass(frozen=True)
class Scored:
    """`truth` (methods, pairs) is Dice, or stands for it. `cases` are by region.

    `warped` has the first few pairs without their fields: those `AS_WARPED`, then the `BLURRED`.
    """

    truth: np.ndarray
    cases: dict[str, Cases]
    warped: Cases


def _of_a_set(folder: Path) -> Iterator[tuple[Pair, Fields]]:
    require_registered(*(folder / f"{method}.npz" for method in METHODS))
    for name, pair in SETS[folder.name].load().items():
        yield pair, {method: np.load(folder / f"{method}.npz")[name] for method in METHODS}


def _to_a_template(folder: Path) -> Iterator[tuple[Pair, Fields]]:
    images, labels, fields = open_group(folder)
    fixed = nearest_to_the_mean(images)
    spacing = np.ones(images.ndim - 1)
    for moving in np.delete(np.arange(len(images)), fixed)[:MOST_TO_A_TEMPLATE]:
        pair = Pair(images[fixed], images[moving], spacing, (labels[fixed], labels[moving]))
        yield pair, {name: np.array(fields[name][moving]) for name in METHODS}


def registered_pairs(folder: Path) -> Iterator[tuple[Pair, Fields]]:
    for pair, fields in (_to_a_template if folder.name in GROUPS else _of_a_set)(folder):
        lost = np.zeros_like(fields["none"])
        lost[..., 0] = 0.7 * len(lost)
        yield pair, fields | {LOST: lost}


def truth_of(pair: Pair, field: np.ndarray) -> float:
    if pair.labels is None:
        errors = landmark_distances(field, *pair.landmarks, pair.grid, pair.grid)
        return -errors.mean() / pair.spacing.min() / PIXELS_A_DICE
    fixed, moving = pair.labels
    warped = pull_image(moving, field, np.eye(fixed.ndim + 1), "nearest")
    everywhere = np.ones(fixed.shape, bool)
    scores = structure_scores([fixed], [warped], [moving], (everywhere, ~everywhere), pair.spacing)
    return np.mean([dice for dice, _, _ in scores.values()])


def case_results(pair: Pair, diagnose: bool = True, **inputs: object) -> list[CaseResult]:
    fixed = make_stack(pair.fixed[None], pair.grid)
    request = pair_request(Options(diagnose=diagnose), fixed=fixed, **inputs)
    wanted = ("misregistration", "misalignment", *SIMILARITIES)
    measures = [one for one in measures_for(request) if one.name in wanted]
    evaluation = score_pairs(request, plan_for(measures))
    return [method.cases[0] for method in evaluation.methods.values()]


def _as_warped(pair: Pair, fields: Fields) -> list[CaseResult]:
    how = np.eye(3), "linear", fill_for(pair.moving)
    images = {name: pull_image(pair.moving, fields[name], *how) for name in AS_WARPED}
    for name, width in BLURRED:
        images[f"{name}, blurred by {width}"] = ndimage.gaussian_filter(images[name], width)
    return case_results(pair, warped=images, diagnose=False)


def _score(folder: Path) -> Scored:
    truth = []
    cases = {}
    for pair, fields in registered_pairs(folder):
        truth.append([truth_of(pair, field) for field in fields.values()])
        arguments = {"moving": make_stack(pair.moving[None], pair.grid), "fields": fields}
        masks = [None, rough_mask(pair.labels[0])] if pair.labels else [None]
        for region, mask in zip(REGIONS, masks, strict=False):
            cases.setdefault(region, []).append(case_results(pair, **arguments, mask=mask))
    first = islice(registered_pairs(folder), MOST_WARPED)
    warped = [_as_warped(pair, fields) for pair, fields in first if pair.fixed.ndim == 2]

    def by_method(by_pair: Cases) -> Cases:
        return list(map(list, zip(*by_pair, strict=True)))

    by_region = {region: by_method(found) for region, found in cases.items()}
    return Scored(np.transpose(truth), by_region, by_method(warped))


def _scored(folder: Path) -> Scored:
    return kept(_score, folder, "pair-scores")


def scored(folder: Path, names: list[str]) -> dict[str, Scored]:
    with workers() as pool:
        return dict(zip(names, pool.map(_scored, [folder / name for name in names]), strict=True))
