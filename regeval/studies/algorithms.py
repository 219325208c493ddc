"""Section V of the texture paper: five registrations, ranked with and without labels."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import spearmanr

from regeval.api.inputs import to_fields
from regeval.api.measures import overlap_parts
from regeval.api.registration import register
from regeval.api.specificity import TextureModel, specificity
from regeval.comparison.stats.intervals import subject_replicates
from regeval.comparison.stats.ranking import ranked, ranks
from regeval.core.neighbours import Settings
from regeval.core.overlap import jackknife_error, overlap_sums, weighted_overlap
from regeval.engine.functions import is_function
from regeval.engine.tasks import compute, progress, task
from regeval.errors import InputError, check_choice
from regeval.stack.group import Group, GroupLike
from regeval.stack.stacks import each_subject, grid_of, middle_slice, subjects_of
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import (
    Claim,
    Outcome,
    above_zero,
    all_of,
    as_a_property,
    if_enough,
    is_enough,
)
from regeval.studies.own import NONE, Functions, OwnMeasures, named_functions
from regeval.warps.algebra import into_frame
from regeval.warps.fields import as_fields, make_fields
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.pull import warp

METHODS: dict[str, dict[str, Any]] = {
    "fluid": {"method": "plain-fluid"},
    "groupwise": {"method": "groupwise"},
    "pairwise 1": {"method": "pairwise", "reference": "nearest"},
    "pairwise 2": {"method": "pairwise", "reference": "farthest"},
    "affine": {"method": "affine"},
    "mdl": {"method": "mdl"},
    "mdl constrained": {"method": "mdl-constrained"},
    "mdl pairwise": {"method": "mdl-pairwise"},
}
OVERLAPS = {"overlap": "inverse_volume", "complexity_overlap": "inverse_volume_complexity"}

# The paper's Table II, in per cent.
PAPER_VOLUMES = {
    "cerebral white matter": 33.43,
    "cerebral cortex": 49.26,
    "lateral ventricle": 0.81,
    "inferior lateral ventricle": 0.05,
    "cerebellum white matter": 2.22,
    "cerebellum cortex": 8.33,
    "thalamus proper": 1.38,
    "caudate": 0.50,
    "putamen": 0.81,
    "pallidum": 0.28,
    "3rd ventricle": 0.07,
    "4th ventricle": 0.13,
    "hippocampus": 0.57,
    "amygdala": 0.29,
    "brain stem": 1.69,
    "cerebrospinal fluid": 0.10,
    "accumbens area": 0.08,
    "left vessel": 0.01,
}

# The paper's Table III.
PAPER_SCORES = pd.DataFrame(
    [
        (0.611, 0.608, 0.131),
        (0.564, 0.527, 0.162),
        (0.546, 0.515, 0.173),
        (0.553, 0.515, 0.174),
        (0.335, 0.301, 0.367),
    ],
    index=["fluid", "groupwise", "pairwise 1", "pairwise 2", "affine"],
    columns=["overlap", "complexity_overlap", "specificity"],
)
PAPERS_SUBJECTS = 36
PAIRWISE = ("pairwise 1", "pairwise 2")
# Each method, and one that the paper puts behind it.
PAPERS_ORDER = (
    ("fluid", "groupwise"),
    *(("groupwise", name) for name in PAIRWISE),
    *((name, "affine") for name in PAIRWISE),
)
TITLES = {
    "specificity": "texture specificity",
    "overlap": "inverse-volume overlap",
    "complexity_overlap": "overlap with complexity",
}


def _volumes(labels: np.ndarray, *, voxel: float) -> pd.Series:
    return pd.Series(labels[labels != 0]).value_counts() * voxel


def label_volumes(labels: GroupLike, names: Mapping[int, str]) -> xr.DataArray:
    """Each label's mean share of the labelled volume, in per cent, before registration."""
    members = Group.of(labels, "labels")
    tasks = [task(_volumes, member.data, voxel=member.grid.spacing.prod()) for member in members]
    volumes = pd.DataFrame(compute(tasks))
    totals = volumes.fillna(0).sum().sort_index()
    index = [names.get(label, str(label)) for label in totals.index]
    shares = 100 * totals.to_numpy() / totals.sum()
    return xr.DataArray(shares, {"label": index}, attrs={"units": "%"})


def registrations(
    images: GroupLike,
    methods: Sequence[str],
    voxel_size: float | None,
    mdl_stiffness: float,
    cache: Path | None,
    own_methods: Functions = (),
) -> dict[str, xr.DataArray]:
    """Each method's fields in its own frame. A user's functions come last."""
    own = named_functions(list(filter(is_function, methods)), "method")
    own |= named_functions(own_methods, "method")
    if taken := own.keys() & METHODS.keys():
        raise InputError(f"{min(taken)} is the name of one of the papers' methods; rename yours")
    settings: dict[str, dict[str, Any]] = {}
    for name in filterfalse(is_function, methods):
        check_choice("method", name, METHODS)
        settings[name] = METHODS[name] | {"stiffness": mdl_stiffness if "mdl" in name else 1}
    settings |= {name: {"method": method.function} for name, method in own.items()}
    shared: dict[str, Any] = {"voxel_size": voxel_size, "cache": cache, "align": PAPERS_ALIGN}
    return {
        name: register(images, **settings[name], **shared) for name in progress(settings, "Methods")
    }


def as_stacks(images: GroupLike, fields: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """Arrays are on the grid of the first stack, or else of the images, in the subjects' order."""
    subjects = Group.of(images)
    stacks = (one for one in fields.values() if isinstance(one, xr.DataArray))
    grid = next(map(grid_of, stacks), subjects[0].grid)
    found = {}
    for name, given in fields.items():
        stack = as_fields(to_fields(given, subjects, f"fields of {name}"))
        if stack.attrs.get("unnamed"):
            shape = (len(subjects), *grid.shape, grid.ndim)
            if stack.shape != shape:
                raise InputError(f"the fields of {name} have shape {stack.shape}, not {shape}")
            stack = make_fields(stack.data, grid, subjects.names)
        found[name] = stack.assign_attrs({"reference": subjects.names[0]} | stack.attrs)
    return found


def _least_jacobian(field: np.ndarray) -> float:
    return float(least_corner_determinant(field).min())


def _mean_slice(warped: xr.DataArray) -> xr.DataArray:
    """The mean of the subjects' middle slices, each at a mean intensity of 1."""
    middle = middle_slice(warped)
    within_a_slice = [dim for dim in middle.dims if dim != "subject"]
    levelled = middle / middle.mean(within_a_slice)
    return levelled.mean("subject").assign_attrs(middle.attrs)


def comparison_study(
    images: GroupLike,
    labels: GroupLike | None,
    fields: Mapping[str, xr.DataArray],
    n_samples: int,
    seed: int,
    *,
    norm: str = "l1",
    own: OwnMeasures = NONE,
) -> tuple[xr.Dataset, xr.DataArray]:
    """Table III, and a slice of each method's mean image.

    All methods are scored in the frame of the first, with every image resampled once.
    """
    fields = as_stacks(images, fields)
    leading = next(iter(fields.values()))
    own_scores = []
    scores = defaultdict(list)
    left_out = defaultdict(list)
    products = []
    mean_slices = []
    least_jacobians = []
    for method_fields in progress(fields.values(), "Scoring"):
        tasks = [task(_least_jacobian, field) for field in each_subject(method_fields.data)]
        least_jacobians.append(min(compute(tasks)))
        common = method_fields
        if method_fields is not leading:
            common = into_frame(method_fields, leading, leading.attrs["reference"])
        warped = warp(images, common).compute()
        scores["specificity"].append(specificity(warped, n_samples, norm, seed=seed))
        own_scores.append(own.scores(images, common, warped, seed=seed))
        parameters = TextureModel(warped).parameters
        products.append(parameters @ parameters.T)
        mean_slices.append(_mean_slice(warped))
        if labels is not None:
            parts = overlap_parts(labels, warped, fields=common)
            for name, weighting in OVERLAPS.items():
                scores[name].append(weighted_overlap(parts, weighting))
                left_out[name].append(overlap_sums(parts, weighting).overall()[1:])
    variables: dict[str, Any] = {"least_jacobian": ("registration", least_jacobians)}
    for name, results in scores.items():
        variables |= ranked(name, results, higher_is_better=name != "specificity")
    settings = Settings(norm=norm, seed=seed).checked(len(leading))
    members = np.zeros(len(leading), int)
    replicates = subject_replicates(products, members, subjects_of(leading), settings)
    # A gap's error comes from both methods' values on the same parts of the group.
    dims = ("registration", "against")
    log_gaps = replicates.logs[:, None] - replicates.logs
    variables["specificity_log_gap_stderr"] = dims, np.sqrt(replicates.variance(log_gaps))
    for name, overlaps in left_out.items():
        gaps = np.array(overlaps)[:, None] - overlaps
        variables[f"{name}_gap_stderr"] = dims, jackknife_error(gaps, axis=-1)
    coords = {dim: list(fields) for dim in dims}
    attrs = {"n_subjects": len(leading), "n_samples": n_samples, "norm": norm, "seed": seed}
    means = xr.concat(mean_slices, "registration").assign_coords(registration=list(fields))
    of_the_user = xr.concat(own_scores, "registration", data_vars="all")
    return xr.Dataset(variables, coords, attrs).merge(of_the_user), means


def _is_ahead(results: xr.Dataset, measure: str, first: str, second: str) -> Outcome:
    """By a paired t-test over the subjects."""
    ours, theirs = results[measure].sel(registration=[first, second]).values
    pair = results.sel(registration=first, against=second)
    if measure == "specificity":
        gap, error = np.log(theirs / ours), pair.specificity_log_gap_stderr
    else:
        gap, error = ours - theirs, pair[f"{measure}_gap_stderr"]
    return above_zero(gap, float(error), results.n_subjects)


def _ahead_claim(
    claim: str, paper: str, results: xr.Dataset, measure: str, pairs: Sequence[tuple[str, str]]
) -> Claim:
    claim = f"By {TITLES[measure]}: {claim}"
    names = list(dict.fromkeys(name for pair in pairs for name in pair))
    if measure not in results or not names or not set(names) <= set(results.registration.values):
        return Claim(claim, paper, "needs those methods, and labels for overlap", None)
    values = results[measure].sel(registration=names).to_series()
    ordered = values.sort_values(ascending=measure == "specificity")
    ours = ", ".join(f"{name} {value:.3f}" for name, value in ordered.items())
    return Claim(claim, paper, ours, all_of(_is_ahead(results, measure, *pair) for pair in pairs))


def _agreement_claims(results: xr.Dataset) -> list[Claim]:
    """Among the paper's five methods."""

    def agreement(scores: pd.DataFrame) -> tuple[float, float]:
        by_overlap = ranks(scores.overlap.to_numpy(), higher_is_better=True)[1]
        by_specificity = ranks(scores.specificity.to_numpy(), higher_is_better=False)[1]
        rho = spearmanr(by_overlap, by_specificity).statistic
        return rho, np.abs(by_overlap - by_specificity).max()

    paper_rho, paper_gap = agreement(PAPER_SCORES)
    agree = "The two rankings agree (Spearman's ρ at least the paper's)", f"ρ = {paper_rho:.2f}"
    close = "The relative ranks agree (within 10 points)", f"at most {paper_gap:.1f} points apart"
    if "overlap" not in results or not set(PAPER_SCORES.index) <= set(results.registration.values):
        return [
            Claim(*words, "needs labels and the five methods", None) for words in (agree, close)
        ]
    rho, gap = agreement(results[["overlap", "specificity"]].to_dataframe().loc[PAPER_SCORES.index])
    has_enough = is_enough(results.n_subjects, PAPERS_SUBJECTS)
    return [
        Claim(*agree, f"ρ = {rho:.2f}", if_enough(rho >= paper_rho - 1e-9, has_enough)),
        Claim(*close, f"at most {gap:.1f} points apart", if_enough(gap <= 10, has_enough)),
    ]


def _with_own_methods_claim(results: xr.Dataset) -> Claim:
    least = -spearmanr(PAPER_SCORES.overlap, PAPER_SCORES.specificity).statistic
    rho = -results.overlap.to_series().corr(results.specificity.to_series(), "spearman")
    has_enough = is_enough(results.n_subjects, PAPERS_SUBJECTS)
    return Claim(
        f"The two rankings agree with other methods among them (Spearman's ρ ≥ {least:.1f})",
        "not tried",
        f"ρ = {rho:.2f}, over {results.sizes['registration']} methods",
        if_enough(rho >= least - 1e-9, has_enough),
    )


def comparison_claims(results: xr.Dataset, prefix: str = "") -> list[Claim]:
    order = "fluid, then groupwise, then pairwise, then affine"
    claims = [_ahead_claim(order, "that order", results, name, PAPERS_ORDER) for name in TITLES]
    claims += _agreement_claims(results)
    methods = results.registration.values.tolist()
    non_rigid = [(name, "affine") for name in methods if name in METHODS and name != "affine"]
    beats_affine = _ahead_claim(
        "non-rigid beats affine", "by far", results, "specificity", non_rigid
    )
    if beats_affine.holds is not None:
        scores = results.specificity.to_series()
        worst = max(scores[name] for name, _ in non_rigid)
        ours = f"at most {worst:.3f}, against {scores['affine']:.3f}"
        claims.append(replace(beats_affine, ours=ours))
    if "overlap" in results and set(methods) - set(METHODS):
        claims.append(_with_own_methods_claim(results))
    if "mdl pairwise" in methods:
        words = "groupwise MDL beats pairwise MDL", "expected"
        claims.append(_ahead_claim(*words, results, "overlap", [("mdl", "mdl pairwise")]))
    if of_the_papers := [name for name in methods if name in METHODS]:
        least = float(results.least_jacobian.sel(registration=of_the_papers).min())
        ours = f"least Jacobian {least:.3f}"
        claims.append(Claim("No field folds", "implied", ours, as_a_property(least > 0)))
    return [replace(claim, claim=prefix + claim.claim) for claim in claims]
