"""How many references describe a group best, and which image belongs to which."""

from __future__ import annotations

from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.stacks import as_stack, with_data
from regeval.errors import InputError, check_count
from regeval.io.convert import Images, to_stack
from regeval.registration.mdl.api import fit_mdl
from regeval.registration.mdl.codes import LEVELS, coded_length, integer_length, quantised
from regeval.warps.pull import warp

MOST_ROUNDS = 6


class FitSettings(TypedDict, total=False):
    """The arguments of `fit_mdl` that `select_references` passes on."""

    reference: str
    n_knots: int
    n_passes: int
    constrained: bool
    refine: bool
    seed: int
    knot_code: str
    search: str


def _difference_lengths(aligned: np.ndarray, reference: np.ndarray) -> np.ndarray:
    differences = np.rint(aligned - reference).astype(int)
    bins = differences.reshape(len(aligned), -1) + LEVELS
    counts = np.array([np.bincount(row, minlength=2 * LEVELS) for row in bins])
    return coded_length(counts)


def _first_assignment(aligned: np.ndarray, count: int) -> np.ndarray:
    """Groups round `count` images that are costly to code from one another."""
    between = np.array([_difference_lengths(aligned, image) for image in aligned])
    seeds = [int(between.sum(axis=1).argmax())]
    while len(seeds) < count:
        apart = between[seeds].min(axis=0)
        apart[seeds] = -1
        seeds.append(int(apart.argmax()))
    members = between[seeds].argmin(axis=0)
    members[seeds] = range(count)
    return members


def _assignment(aligned: np.ndarray, count: int) -> np.ndarray:
    """By turns, make each group's reference, and give each image the one that codes it shortest."""
    members = _first_assignment(aligned, count)
    for _ in range(MOST_ROUNDS):
        references = [np.median(aligned[members == group], axis=0) for group in range(count)]
        lengths = [_difference_lengths(aligned, reference) for reference in references]
        better = np.argmin(lengths, axis=0)
        if len(set(better)) < count:
            break
        members = better
    return pd.factorize(members)[0]


def select_references(
    stack: Images, most: int = 2, warps: str = "translation", **settings: Unpack[FitSettings]
) -> xr.Dataset:
    """Compare describing a group by one reference and by several.

    The length for k references is the sum of the subgroups' lengths, plus the cost of sending k
    and, at ln k nats an image, who belongs where.

    Parameters
    ----------
    stack
        Roughly aligned images on one grid, as for `fit_mdl`.
    most
        The most references to try, up to the number of images.
    warps
        "translation" or "spline".
    **settings
        As for `fit_mdl`, but without `masks`, and with a `reference` of "mean" or "median".

    Returns
    -------
    xarray.Dataset
        Along `n_references`: `length`, the `assignment_length` within it, each subject's
        `assignment`, and each `group`'s `reference`. `best` is the count with the least length.

    References
    ----------
    Twining, Marsland and Taylor, BMVC 2004, section 4.3.
    """
    images = as_stack(to_stack(stack))
    if check_count("most", most, 1) > len(images):
        raise InputError(f"{len(images)} images cannot have {most} references")
    is_average = settings.get("reference", "mean") in ("mean", "median")
    if settings.get("masks") is not None or not is_average:
        raise InputError("references can be selected only for the mean or median, without masks")
    # One quantisation for all the subgroups, or their lengths could not be compared.
    levels, offset, step = quantised(images.to_numpy())
    images = with_data(images, levels)
    joint = fit_mdl(images, warps, **settings)
    aligned = warp(images, joint.fields, interpolation="linear").to_numpy()
    rows = []
    for count in range(1, most + 1):
        members = _assignment(aligned, count)
        if count == 1:
            fits = [joint]
        else:
            fits = [fit_mdl(images[members == group], warps, **settings) for group in range(count)]
        overhead = float(integer_length(count)) + len(images) * np.log(count)
        references = xr.concat([offset + step * fit.reference for fit in fits], "group")
        row = {
            "length": overhead + sum(float(fit.value) for fit in fits),
            "assignment_length": overhead,
            "assignment": ("subject", members),
            "reference": references.assign_coords(group=range(count)),
        }
        coords = {"subject": images.subject.values, "n_references": count}
        rows.append(xr.Dataset(row, coords=coords))
    result = xr.concat(rows, "n_references", join="outer")
    return result.assign(best=int(result.length.idxmin()))
