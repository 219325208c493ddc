"""Misfit's parts against closed forms and brute force, and the cheats that it must see through."""

import warnings

import numpy as np
import pytest
from helpers import aligned_group, slow_except, smooth_field, voxel_indices, zoomed
from scipy import ndimage

import regeval
from regeval.studies.your_data import rank_shuffle


def compared(fields, originals, **settings):
    stacks = originals if isinstance(originals, dict) else dict.fromkeys(fields, originals)
    with warnings.catch_warnings(action="ignore", category=regeval.InputWarning):
        return regeval.compare(stacks, fields=fields, n_samples=500, diagnose=False, **settings)


def shuffled_nearby(originals, fields):
    """Each voxel goes on to the neighbour that looks most like the first subject."""
    ndim = fields.shape[-1]
    offsets = np.float32(np.argwhere(np.ones((3,) * ndim)) - 1)
    tries = np.array([regeval.warp(originals, fields + offset) for offset in offsets])
    target = regeval.warp(originals[:1], fields[:1]).values
    lengths = np.abs(offsets).sum(axis=1).reshape(-1, *[1] * (ndim + 1))
    return fields + offsets[(np.abs(tries - target) + 1e-3 * lengths).argmin(axis=0)]


@pytest.mark.parametrize("shape", slow_except([(80, 88)], [(80, 88), (36, 40, 34)]))
def test_the_true_fields_beat_every_cheat(shape):
    originals, true = aligned_group(shape)
    fields = {
        "true": true,
        "none": 0 * true,
        "half a voxel": 0 * true + 0.5,
        "shuffle": np.array([rank_shuffle(image, originals[0]) for image in originals]),
        "shuffle nearby": shuffled_nearby(originals, true),
        "blur": 0 * true,
        **{f"zoom {factor}": zoomed(0 * true, factor) for factor in (0.02, 0.4, 1.4)},
    }
    blurred = ndimage.gaussian_filter(originals, 2, axes=range(1, originals.ndim))
    result = compared(fields, dict.fromkeys(fields, originals) | {"blur": blurred})
    misfit = result.misfit.to_series()
    assert (misfit.idxmin(), misfit.idxmax()) == ("true", "shuffle")
    # The nearby shuffle starts from the true fields, and is never more than a voxel from them.
    loses = (result.difference_low.sel(against="true") > 0).to_series()
    assert loses.drop(["true", "shuffle nearby", "blur"]).all()
    # Unequal originals widen the interval, which in the small volume reaches past zero.
    if len(shape) == 2:
        assert loses["blur"]
    assert misfit["blur"] > misfit["none"] > 2 * misfit["true"]
    beats_none = (result.difference_high.sel(against="none") < 0).to_series()
    assert not beats_none.drop(["true", "shuffle nearby"]).any()
    assert misfit["half a voxel"] == pytest.approx(misfit["none"], rel=0.02)


def test_blurred_originals_cannot_win_with_the_same_fields():
    originals, true = aligned_group((80, 88))
    for width in (0.7, 1.5, 3):
        blurred = ndimage.gaussian_filter(originals, (0, width, width))
        fields = dict.fromkeys(("sharp", "blurred"), true / 2)
        assert compared(fields, {"sharp": originals, "blurred": blurred}).winner != "blurred"


def test_misfit_ignores_gain_bias_units_and_a_turned_head():
    originals, fields = aligned_group((80, 80))

    def misfit(images):
        return compared({"a": fields}, images).misfit.item()

    expected = misfit(originals)
    bias = np.linspace(0.85, 1.15, 80)[:, None]
    assert misfit(7 * originals * bias) == pytest.approx(expected, rel=0.03)
    geometry = {"affine": np.diag([0.1, 0.1, 0.1, 1]).ravel(), "placed": 1}
    small = regeval.open_stack(originals).assign_attrs(geometry)
    assert misfit(small) == pytest.approx(expected, rel=0.01)
    indices = voxel_indices((80, 80))
    x, y = np.moveaxis(indices + fields[0], -1, 0)
    originals[0] = np.rot90(originals[0])
    fields[0] = np.stack([79 - y, x], axis=-1) - indices
    assert misfit(originals) == pytest.approx(expected, rel=0.01)


def test_a_pairs_verdict_does_not_depend_on_the_other_methods():
    originals, true = aligned_group((60, 64))
    fields = {f"{share}": share * true for share in (1, 0.8, 0.5, 0.2, 0)}
    many = compared(fields, originals)
    pair = compared({name: fields[name] for name in ("0.8", "0.5")}, originals)
    for name in ("difference", "difference_low", "difference_high"):
        chosen = many[name].sel(registration=pair.registration, against=pair.against)
        np.testing.assert_allclose(pair[name], chosen)
    assert many.misfit.to_series().is_monotonic_increasing


@pytest.mark.slow
def test_equal_methods_tie_and_twice_the_error_loses():
    originals, true = aligned_group((60, 64), 10)

    def with_errors(size, seed):
        return true + np.array([smooth_field((60, 64), size, 6, [seed, i]) for i in range(10)])

    winners = [
        compared(
            {"a": with_errors(0.6, 2 * n), "b": with_errors(size, 2 * n + 1)}, originals
        ).winner
        for n, size in enumerate([0.6] * 20 + [1.2] * 3)
    ]
    assert winners[:20].count("") >= 19
    assert winners[20:] == ["a"] * 3
    rounded = np.round(true * 500) / 500
    assert not compared({"a": true, "rounded": rounded, "copy": true.copy()}, originals).winner
