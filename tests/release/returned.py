"""Objects that users and notebooks are handed, and whose members no signature shows."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from release.pinned import group

import regeval
from regeval.datasets import simulated
from regeval.report.output import Output
from regeval.studies import metric_study, missing_data

STUDY = Path(__file__).parents[1] / "stored" / "1-49de983" / "study"


def output():
    with TemporaryDirectory() as folder:
        return Output(folder)


@cache
def cohort():
    return simulated(1)


def images():
    return regeval.open_stack(group().moving[:3])


def copies():
    return missing_data.damaged_copies(images()[0], 2, 0.2, np.random.default_rng(0))


def regions():
    pairs = metric_study.working_pairs(cohort().images, cohort().labels, None, left_out=[])
    return metric_study.measure_regions(pairs, 1, 0, working_size=4.0)


def stored(name):
    return regeval.open_results(STUDY / name)


RETURNED = {
    "cohort": cohort,
    "cohort on one grid": lambda: cohort().on_one_grid(),
    "Output": output,
    "damaged_copies": copies,
    "measure_regions": regions,
    "TextureModel": lambda: regeval.TextureModel(images()),
    "AppearanceModel": lambda: regeval.AppearanceModel(images(), group().true[:3]),
    "fit_mdl": lambda: regeval.fit_mdl(images(), n_passes=1),
    "select_references": lambda: regeval.select_references(images()),
    "description_length": lambda: regeval.description_length(images()),
    "specificity": lambda: regeval.specificity(images(), 100),
    "generalised_overlap": lambda: regeval.generalised_overlap(group().moving_labels),
    "label_metrics": lambda: regeval.label_metrics(group().moving_labels, group().fixed_labels[0]),
    "field_metrics": lambda: regeval.field_metrics(group().true),
    "estimate_error": lambda: regeval.estimate_error(group().fixed[0], group().moving[0]),
    "perturb": lambda: regeval.perturb(images(), 1, group().moving_labels[:3]),
    "register": lambda: regeval.register(images(), "affine"),
    "open_stack": lambda: regeval.open_stack(STUDY / "t1"),
    "open_labels": lambda: regeval.open_labels(STUDY / "seg"),
    "open_fields": lambda: regeval.open_fields(STUDY / "duel/near"),
    "open_subjects": lambda: regeval.open_subjects(STUDY / "t1"),
    "a subject of open_subjects": lambda: regeval.open_subjects(STUDY / "t1")["sub-01"],
    "open_study of a group": lambda: regeval.open_study(STUDY / "group.yaml"),
    "open_study of pairs": lambda: regeval.open_study(STUDY / "pairs.yaml"),
    "read_landmarks": lambda: regeval.read_landmarks(STUDY / "template_points.csv"),
    "read_landmarks in voxels": lambda: regeval.read_landmarks(
        STUDY / "points/sub-01.csv", "voxel"
    ),
    "quality_control": lambda: regeval.quality_control(stored("pairs")),
    "left_out": lambda: regeval.left_out(stored("pairs")),
}
