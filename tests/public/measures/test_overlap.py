from itertools import combinations

import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from helpers import group, smooth_field

import regeval
from regeval import InputError, generalised_overlap


def one_hot(labels):
    return (labels[..., None] == np.unique(labels[labels != 0])).astype(float)


def fuzzy_stack(values, **coords):
    return xr.DataArray(values, dims=["subject", *"xyz"[: values.ndim - 2], "label"], coords=coords)


def over_pairs(members, images, weighting):
    flat = members.reshape(len(members), -1, members.shape[-1])
    slopes = np.array([np.linalg.norm(np.gradient(image), axis=0).ravel() for image in images])
    present = flat.sum(axis=(0, 1)) > 0
    flat = flat[..., present]
    volume = flat.sum(axis=1).mean(axis=0)
    complexity = np.einsum("svl,sv->l", flat, slopes) / flat.sum(axis=(0, 1))
    weights = {
        "volume": 1,
        "inverse_volume": 1 / volume,
        "inverse_volume_squared": volume**-2,
        "complexity": complexity,
        "inverse_volume_complexity": complexity / volume,
    }[weighting]
    pairs = list(combinations(flat, 2))
    shared = sum((weights * np.minimum(a, b)).sum() for a, b in pairs)
    return shared / sum((weights * np.maximum(a, b)).sum() for a, b in pairs)


@pytest.mark.parametrize(
    "weighting",
    [
        "volume",
        "inverse_volume",
        "inverse_volume_squared",
        "complexity",
        "inverse_volume_complexity",
    ],
)
@pytest.mark.parametrize("fuzzy", [False, True])
@pytest.mark.parametrize("shape", [(40, 31), (9, 8, 7)])
def test_value_and_jackknife_agree_with_a_loop_over_pairs(weighting, fuzzy, shape):
    images, labels = group(5, shape)
    labels[2].flat[:4] = 9  # a label that only one subject has
    members = one_hot(labels)
    if fuzzy:
        members = members * np.random.default_rng(0).choice([0.25, 0.5, 0.9, 1], members.shape)
    result = generalised_overlap(fuzzy_stack(members) if fuzzy else labels, weighting, images)
    assert float(result.value) == pytest.approx(over_pairs(members, images, weighting))
    left_out = [
        over_pairs(np.delete(members, i, 0), np.delete(images, i, 0), weighting) for i in range(5)
    ]
    assert float(result.stderr) == pytest.approx(np.sqrt(4 * np.var(left_out)))


def test_two_subjects_agree_with_simpleitk():
    _, labels = group(2)
    peer = sitk.LabelOverlapMeasuresImageFilter()
    peer.Execute(*map(sitk.GetImageFromArray, labels))
    result = generalised_overlap(labels, "volume")
    assert float(result.value) == pytest.approx(peer.GetJaccardCoefficient())
    assert float(result.dice) == pytest.approx(peer.GetDiceCoefficient())
    np.testing.assert_allclose(
        result.label_value, [peer.GetJaccardCoefficient(i) for i in (1, 2, 3)]
    )
    np.testing.assert_allclose(result.label_dice, [peer.GetDiceCoefficient(i) for i in (1, 2, 3)])
    assert np.isnan(result.stderr)


@pytest.mark.parametrize("ids", [[0, 17, 1035, 2035], [0, -1, 12175, 614454277]])
@pytest.mark.parametrize("dtype", ["int32", ">i4", "int64", "float64"])
def test_label_ids_and_dtype_do_not_matter(ids, dtype):
    _, labels = group()
    result = generalised_overlap(np.array(ids)[labels].astype(dtype))
    assert float(result.value) == pytest.approx(float(generalised_overlap(labels).value))
    assert result.label.values.tolist() == sorted(ids[1:])


def test_a_fuzzy_channel_labelled_zero_is_background():
    _, labels = group()
    channels = fuzzy_stack((labels[..., None] == np.arange(4)).astype(float), label=range(4))
    result = generalised_overlap(channels.transpose("label", ...).chunk({"x": 5}))
    assert float(result.value) == pytest.approx(float(generalised_overlap(labels).value))


@pytest.mark.parametrize("shape", [(20, 24), (10, 12, 9)])
def test_sparse_interpolation_equals_warping_one_hot_volumes(shape):
    _, labels = group(4, shape)
    fields = np.stack([smooth_field(shape, 1.5, 3, seed) for seed in range(4)])
    dense = regeval.warp(fuzzy_stack(one_hot(labels)), fields)
    expected = float(generalised_overlap(dense).value)
    assert float(generalised_overlap(labels, fields=fields).value) == pytest.approx(expected, 1e-5)


def test_a_mask_is_a_crop():
    _, labels = group()
    mask = np.indices(labels.shape[1:])[0] < 6
    assert generalised_overlap(labels, mask=mask).value == generalised_overlap(labels[:, :6]).value


def test_what_cannot_be_overlapped_is_refused():
    _, labels = group()
    for arguments, message in [
        ((labels * 0,), "no label other than 0"),
        ((labels[:1],), "at least two"),
        ((labels / 2,), "between labels"),
        ((labels, "complexity"), "needs the images"),
        ((fuzzy_stack(one_hot(labels) * 255),), "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=message):
            generalised_overlap(*arguments)
