"""Section V of the texture paper: five registrations, ranked with and without labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import spearmanr

from regeval.comparison.ranking import ranked
from regeval.core.group import Group, GroupLike
from regeval.core.lazy import each_subject
from regeval.core.stacks import middle_slice
from regeval.engine.tasks import compute, progress, task
from regeval.errors import check_choice
from regeval.measures.overlap import overlap_parts, weighted_overlap
from regeval.measures.specificity import specificity
from regeval.registration.methods import register
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import Claim
from regeval.warps.algebra import into_frame
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.pull import warp

METHODS: dict[str, dict[str, Any]] = {
    "fluid": {"method": "fluid"},
    "groupwise": {"method": "groupwise"},
    "pairwise 1": {"method": "pairwise", "reference": "nearest"},
    "pairwise 2": {"method": "pairwise", "reference": "farthest"},
    "affine": {"method": "affine"},
    "mdl": {"method": "mdl"},
    "mdl constrained": {"method": "mdl-constrained"},
}
OVERLAPS = {"overlap": "inverse_volume", "complexity_overlap": "inverse_volume_complexity"}

# The paper's Table III, and its Table II in per cent.
PAPER_SCORES = pd.DataFrame(
    [
        (0.611, 0.608, 0.131),
        (0.564, 0.527, 0.162),
        (0.546, 0.515, 0.173),
        (0.553, 0.515, 0.174),
        (0.335, 0.301, 0.367),
    ],
    index=list(METHODS)[:5],
    columns=[*OVERLAPS, "specificity"],
)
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
) -> dict[str, xr.DataArray]:
    """Each method's fields in its own frame."""
    for name in methods:
        check_choice("method", name, METHODS)
    shared: dict[str, Any] = {"voxel_size": voxel_size, "cache": cache, "align": PAPERS_ALIGN}
    parallel = [name for name in methods if "mdl" not in name]
    fields = {}
    for name in progress(parallel, "Methods"):
        fields[name] = register(images, **METHODS[name], **shared)
    # An MDL search is serial, so the variants run side by side.
    serial = [name for name in methods if name not in fields]
    tasks = [
        task(register, stack=images, stiffness=mdl_stiffness, **METHODS[name], **shared)
        for name in serial
    ]
    fields |= zip(serial, compute(tasks, "MDL"), strict=True)
    return {name: fields[name] for name in methods}


def _least_jacobian(field: np.ndarray) -> float:
    return float(least_corner_determinant(field).min())


def _least_jacobian_of_all(fields: xr.DataArray) -> float:
    tasks = [task(_least_jacobian, field) for field in each_subject(fields.data)]
    return min(compute(tasks))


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
) -> tuple[xr.Dataset, xr.DataArray]:
    """Table III, and a slice of each method's mean image.

    All methods are scored in the frame of the first, with every image resampled once.
    """
    leading = next(iter(fields.values()))
    scores: dict[str, list] = {"specificity": []}
    if labels is not None:
        scores |= {name: [] for name in OVERLAPS}
    mean_slices = []
    least_jacobians = []
    for own in progress(fields.values(), "Scoring"):
        least_jacobians.append(_least_jacobian_of_all(own))
        common = own if own is leading else into_frame(own, leading, leading.attrs["reference"])
        warped = warp(images, common).compute()
        scores["specificity"].append(specificity(warped, n_samples, seed=seed))
        mean_slices.append(_mean_slice(warped))
        if labels is not None:
            parts = overlap_parts(labels, warped, fields=common)
            for name, weighting in OVERLAPS.items():
                scores[name].append(weighted_overlap(parts, weighting))
    variables: dict[str, Any] = {"least_jacobian": ("registration", least_jacobians)}
    for name, results in scores.items():
        variables |= ranked(name, results, higher_is_better=name != "specificity")
    coords = {"registration": list(fields)}
    attrs = {"n_subjects": len(leading), "n_samples": n_samples, "seed": seed}
    means = xr.concat(mean_slices, "registration").assign_coords(coords)
    return xr.Dataset(variables, coords, attrs), means


def _order_claim(measure: str, table: pd.DataFrame, column: str) -> Claim:
    claim = f"By {measure}: fluid, then groupwise, then pairwise, then affine"
    paper = "that order"
    if column not in table or not set(PAPER_SCORES.index) <= set(table.index):
        return Claim(claim, paper, "needs the five methods, and labels for overlap", None)
    order = table.loc[PAPER_SCORES.index, column].sort_values().index
    kinds = [name.split()[0] for name in order]
    holds = kinds == ["fluid", "groupwise", "pairwise", "pairwise", "affine"]
    return Claim(claim, paper, ", ".join(order), holds)


def _agreement_claims(table: pd.DataFrame) -> list[Claim]:
    paper_rho = spearmanr(PAPER_SCORES.overlap, -PAPER_SCORES.specificity).statistic
    worst = PAPER_SCORES.loc["affine"]
    best = PAPER_SCORES.loc["fluid"]
    paper_relative = (PAPER_SCORES - worst) / (best - worst)
    paper_gap = 100 * (paper_relative.overlap - paper_relative.specificity).abs().max()
    agree = "The two rankings agree (Spearman's ρ at least the paper's)", f"ρ = {paper_rho:.2f}"
    close = "The relative ranks agree (within 10 points)", f"at most {paper_gap:.1f} points apart"
    if "overlap" not in table or len(table) < 3:
        return [Claim(*words, "needs labels and three methods", None) for words in (agree, close)]
    rho = spearmanr(table.overlap, -table.specificity).statistic
    gap = (table.overlap_relative_rank - table.specificity_relative_rank).abs().max()
    return [
        Claim(*agree, f"ρ = {rho:.2f}", rho >= paper_rho - 1e-9),
        Claim(*close, f"at most {gap:.1f} points apart", gap <= 10),
    ]


def comparison_claims(results: xr.Dataset, prefix: str = "") -> list[Claim]:
    columns = [name for name in results.data_vars if results[name].dims == ("registration",)]
    table = results[columns].to_dataframe()
    least = table.least_jacobian.min()
    claims = [
        _order_claim("specificity", table, "specificity_rank"),
        _order_claim("inverse-volume overlap", table, "overlap_rank"),
        _order_claim("overlap with complexity", table, "complexity_overlap_rank"),
        *_agreement_claims(table),
        Claim("No field folds", "implied", f"least Jacobian {least:.3f}", least > 0),
    ]
    return [replace(claim, claim=prefix + claim.claim) for claim in claims]
