"""Every score of every registration of one group, by the steps that `compare` takes."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

import regeval
from benchmarks.groups.register import nearest_to_the_mean
from benchmarks.groups.rivals import rival_scores
from benchmarks.shared.contenders import contenders
from benchmarks.shared.experiments import kept, require_registered
from benchmarks.shared.settings import sized
from regeval.api.group_request import group_request
from regeval.comparison.evaluation import Evaluation, Plan
from regeval.comparison.group import score_group
from regeval.comparison.request import Options
from regeval.comparison.stats.intervals import paired_intervals, subject_replicates
from regeval.core.neighbours import Settings
from regeval.core.overlap import OverlapSums, jackknife_error, overlap_sums
from regeval.engine.tasks import compute, task
from regeval.models.mixture import mixture_estimate
from regeval.scores.group_misfit import MisfitTerms

CONFIDENCE = 0.95
MASK_MARGIN = 4  # voxels
N_SPLITS = sized(20, tiny=2)
REGIONS = ("no mask", "mask")


class Judged(NamedTuple):
    """Each method's score, lower being better, and whether it is declared to beat each other."""

    scores: np.ndarray
    beats: np.ndarray


@dataclass(frozen=True)
class Scored:
    """`fits` and `others` are by region. `halves` pairs a verdict by half of the labels with the
    overlaps of the other half."""

    names: list[str]
    overlaps: np.ndarray
    fits: dict[str, list[MisfitTerms]]
    others: dict[str, dict[str, Judged]]
    halves: list[tuple[Judged, np.ndarray]]


def _judged(scores: np.ndarray, errors: np.ndarray, n_subjects: int) -> Judged:
    margins = stats.t.ppf((1 + CONFIDENCE) / 2, n_subjects - 1) * errors
    return Judged(scores, np.subtract.outer(scores, scores) < -margins)


def by_paired_test(values: np.ndarray) -> Judged:
    """From values (methods, subjects)."""
    errors = stats.sem(values[:, None] - values, axis=-1)
    return _judged(values.mean(axis=1), errors, values.shape[1])


def _by_specificity(products: list[np.ndarray], subjects: list[str]) -> Judged:
    """Each pair as if it were the only one, with the intervals of plain specificity."""
    settings = Settings().checked(len(subjects))
    members = np.zeros(len(subjects), int)
    estimates = [mixture_estimate(own, members, settings) for own in products]
    replicates = subject_replicates(products, members, subjects, settings)
    beats = np.zeros((len(products),) * 2, bool)
    for a, b in combinations(range(len(products)), 2):
        pair = [estimates[a], estimates[b]], replicates._replace(logs=replicates.logs[[a, b]])
        highs = paired_intervals(*pair, CONFIDENCE)["difference_high"][1]
        beats[a, b] = highs[0, 1] < 0
        beats[b, a] = highs[1, 0] < 0
    return Judged(np.array([own.value for own in estimates]), beats)


def _halves(sums: list[OverlapSums]) -> list[tuple[Judged, np.ndarray]]:
    """Random splits of the labels. A group with one label has none."""
    n_labels = sums[0].weights.shape[1]
    rng = np.random.default_rng(0)
    found = []
    for _ in range(N_SPLITS if n_labels > 1 else 0):
        in_first = rng.permutation(n_labels) % 2 == rng.integers(2)
        first, second = (
            np.array([own._replace(weights=own.weights * half).overall() for own in sums])
            for half in (in_first, ~in_first)
        )
        errors = jackknife_error((first[:, None] - first)[..., 1:], axis=-1)
        found.append((_judged(-first[:, 0], errors, first.shape[1] - 1), second[:, 0]))
    return found


def _on_all_labels(evaluation: Evaluation) -> list[OverlapSums]:
    """With a column for each label that any method has kept."""
    overlaps = [method.overlap for method in evaluation.methods.values()]
    ids = np.unique(np.concatenate([overlap.label_names for overlap in overlaps]))
    padded = []
    for overlap in overlaps:
        columns = np.equal.outer(overlap.label_names, ids)
        sums = overlap_sums(overlap, "inverse_volume")
        padded.append(OverlapSums(*(part @ columns for part in sums)))
    return padded


def rough_mask(labels: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(labels == 0) <= MASK_MARGIN


def open_group(folder: Path) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    require_registered(folder / "images.npy")
    images = np.load(folder / "images.npy")
    files = {name: folder / "fields" / f"{name}.npy" for name in contenders(images[0])}
    require_registered(*files.values())
    fields = {name: np.asarray(np.load(file, mmap_mode="r")) for name, file in files.items()}
    return images, np.load(folder / "labels.npy"), fields


def _rivals_of(*, images: np.ndarray, fields: np.ndarray, **how: object) -> dict:
    return rival_scores(regeval.warp(images, fields).to_numpy(), **how)


def _score(folder: Path) -> Scored:
    images, labels, fields = open_group(folder)
    reference = nearest_to_the_mean(images)
    rough = rough_mask(labels[reference])
    insides = dict(zip(REGIONS, (np.ones_like(rough), rough), strict=True))
    how = {"images": images, "reference": reference, "insides": insides}
    rivals = compute([task(_rivals_of, fields=own, **how) for own in fields.values()])
    options = Options(diagnose=False)
    plan = Plan(frozenset({"texture", "context", "misfit"}), {})
    evaluations = [
        score_group(group_request(options, stacks=images, fields=fields, **more), plan)
        for more in ({"labels": labels}, {"mask": {str(reference): rough}})
    ]
    subjects = evaluations[0].request.case_names
    fits = {}
    others = {}
    for region, evaluation in zip(REGIONS, evaluations, strict=True):
        fits[region] = [method.misfit for method in evaluation.methods.values()]
        others[region] = {
            "robust specificity": _by_specificity(evaluation.products(of_context=True), subjects),
            "specificity": _by_specificity(evaluation.products(), subjects),
        }
        for name in rivals[0][region]:
            others[region][name] = by_paired_test(np.array([own[region][name] for own in rivals]))
    sums = _on_all_labels(evaluations[0])
    overlaps = np.array([own.overall()[0] for own in sums])
    return Scored(list(fields), overlaps, fits, others, _halves(sums))


def scored(folder: Path) -> Scored:
    return kept(_score, folder, "scores")
