"""Every score of every registration of one set of pairs, as `compare_pairs` works them out."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from labelled_groups import GROUPS
from labelled_pairs import SETS
from long_runs import kept
from pair_registrations import METHODS
from scipy import ndimage
from verdict_registrations import nearest_to_the_mean
from verdict_scores import MASK_MARGIN, REGIONS, open_group

from regeval.comparison.registry import measures_for
from regeval.comparison.run import evaluate, make_request
from regeval.measures.misfit.group import MisfitTerms

OTHER_CONTRAST = "mask, simulated contrast"
SIMILARITIES = ("correlation", "local_correlation", "mutual_information")
PIXELS_A_DICE = 50  # so that a gap of 0.02 in Dice stands for one of a pixel in landmark error
MOST_TO_A_TEMPLATE = 10


@dataclass(frozen=True)
class Scored:
    """`truth` is Dice, or stands for it. Arrays are (methods, pairs), and the rest is by region."""

    truth: np.ndarray
    fits: dict[str, list[list[MisfitTerms]]]
    similarities: dict[str, dict[str, np.ndarray]]


def rough_mask(labels: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(labels == 0) <= MASK_MARGIN


def in_another_contrast(image: np.ndarray) -> np.ndarray:
    """Simulated: as from T1 to T2, dark tissue turns bright and bright dark, but air stays dark."""
    shares = image / np.percentile(image[image > image.mean()], 98)
    turned = np.interp(shares, [0, 0.08, 0.2, 0.5, 0.8, 1.2], [0, 0.1, 1, 0.65, 0.3, 0.15])
    noise = np.random.default_rng(0).normal(0, 0.015, image.shape)
    return np.float32(turned + noise * (image > 0))


def _of_a_set(folder: Path) -> dict:
    pairs = SETS[folder.name].load()
    arguments = {"fields": {name: dict(np.load(folder / f"{name}.npz")) for name in METHODS}}
    for index, side in enumerate(("fixed", "moving")):
        arguments[side] = {name: both[index].image[0] for name, both in pairs.items()}
        for kind in ("labels", "landmarks"):
            found = {name: getattr(both[index], kind) for name, both in pairs.items()}
            if next(iter(found.values())) is not None:
                arguments[f"{side}_{kind}"] = found
    return arguments


def _to_a_template(folder: Path) -> dict:
    """Of a group of the verdict's benchmark: each subject and the reference are a pair."""
    images, labels, fields = open_group(folder)
    reference = nearest_to_the_mean(images)
    others = np.delete(np.arange(len(images)), reference)[:MOST_TO_A_TEMPLATE]
    return {
        "fixed": {"template": images[reference]},
        "moving": {str(i): images[i] for i in others},
        "fields": {name: {str(i): fields[name][i] for i in others} for name in METHODS},
        "fixed_labels": {"template": labels[reference]},
        "moving_labels": {str(i): labels[i] for i in others},
    }


def arguments_for(folder: Path) -> dict:
    """Of `compare_pairs`, without a mask."""
    return _to_a_template(folder) if folder.name in GROUPS else _of_a_set(folder)


def _variants(arguments: dict) -> dict[str, dict]:
    if "fixed_labels" not in arguments:
        return {REGIONS[0]: arguments}
    labels = arguments["fixed_labels"]
    masks = {name: rough_mask(np.squeeze(np.asarray(own))) for name, own in labels.items()}
    masked = arguments | {"mask": masks}
    turned = {
        name: in_another_contrast(own)
        if isinstance(own, np.ndarray)
        else own.copy(data=in_another_contrast(own.values))
        for name, own in arguments["moving"].items()
    }
    return {REGIONS[0]: arguments, REGIONS[1]: masked, OTHER_CONTRAST: masked | {"moving": turned}}


def _score(folder: Path) -> Scored:
    fits = {}
    similarities = {}
    for region, arguments in _variants(arguments_for(folder)).items():
        request = make_request(arguments)
        evaluation = evaluate(request, measures_for(request))
        fits[region] = evaluation.by_case(lambda case: case.misfit)
        values = evaluation.by_case(lambda case: case.values)
        similarities[region] = {
            name: np.array([[pair[name] for pair in pairs] for pairs in values])
            for name in SIMILARITIES
        }
    if "labels" in request.provides:
        truth = evaluation.by_case(lambda case: case.dice.mean())
    else:
        truth = evaluation.by_case(lambda case: -case.landmark_errors.mean() / PIXELS_A_DICE)
    return Scored(np.array(truth), fits, similarities)


def scored(folder: Path) -> Scored:
    return kept(_score, folder, "pair-scores")
