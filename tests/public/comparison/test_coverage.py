"""Pairs of other contrasts and fields of view: slabs, tracers, tiles, apertures and sliding."""

import numpy as np
import pytest
from helpers import slow_except, smooth_noise
from scipy import ndimage

import regeval

LOST = "has lost most of its anatomy"
pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

SLICE, VOLUME = (80, 96), (36, 40, 44)
SHAPES = [SLICE, VOLUME]


def tissues(shape, seed=0):
    """Two that interleave, in an ellipsoid."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) / (np.array(shape) - 1) - 0.5
    return (np.linalg.norm(offsets, axis=-1) < 0.38) * (1 + (smooth_noise(shape, 2.2, seed) > 0))


def scan(labels, levels=(0, 60, 100), blur=0.7, noise=1.0, seed=0):
    image = ndimage.gaussian_filter(np.array(levels, float)[labels], blur)
    return image + np.abs(np.random.default_rng(seed).normal(0, noise, labels.shape))


def along_last(shape, distance):
    field = np.zeros((*shape, len(shape)), np.float32)
    field[..., -1] = distance
    return field


def compared(*arguments, **options):
    return regeval.compare_pairs(*arguments, pictures=False, **options).squeeze("pair")


@pytest.mark.parametrize("shape", SHAPES)
def test_a_slab_in_its_place_wins_and_is_not_flagged(shape):
    head = tissues(shape)
    first = shape[-1] * 2 // 5
    span = np.s_[..., first : first + shape[-1] // 4]
    other = scan(head, (0, 100, 60), noise=2, seed=1)
    shifts = {"exact": -first, "off": 3 - first, "lost": -2}
    fields = {name: along_last(shape, shift) for name, shift in shifts.items()}
    result = compared(scan(head), other[span], fields, fixed_labels=head, moving_labels=head[span])
    for name in ("score", "pair_misfit"):
        assert result[name][0] < result[name][1:].min(), name
    assert result.standing.values.tolist()[0] == 1 < result.standing[2]
    assert result.flagged.values.tolist() == [False, True, True]
    assert result.dice[0] == 1 and result.dice[2] < 0.5
    assert result.coverage[0] == pytest.approx((head[span] > 0).sum() / (head > 0).sum(), abs=0.04)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_slab_scores_about_as_the_whole_image_does(shape):
    fixed, moving = (scan(tissues(shape), noise=4, seed=seed) for seed in (0, 1))
    first, stop = shape[-1] // 3, 2 * shape[-1] // 3
    head = tissues(shape) > 0
    slab = compared(fixed, moving[..., first:stop], {"exact": along_last(shape, -first)}, head)
    there = head & np.isin(np.arange(shape[-1]), range(first, stop))
    whole = compared(fixed, moving, {"exact": along_last(shape, 0)}, there)
    # Its cut faces lack their surroundings. Were the rest unmatched, the ratio would be over 3.
    assert slab.score.item() / whole.score.item() == pytest.approx(1, abs=0.5)
    assert whole.coverage == 1


@pytest.mark.parametrize("shape", slow_except([SLICE], SHAPES))
def test_a_tracer_scores_worse_the_further_off_it_is_and_is_flagged_when_lost(shape):
    head = tissues(shape, 1)
    tracer = scan(head, (3, 240, 60), blur=1.5, noise=5)
    distances = (0, 4, shape[-1] * 0.5, shape[-1] * 0.85)
    fields = {str(one): along_last(shape, one) for one in distances}
    result = compared(scan(head), tracer, fields)
    assert (np.diff(result.score) > 0).all()
    assert result.pair_misfit[0] < result.pair_misfit[1:].min()
    assert result.reason.values.tolist()[::3] == ["", LOST]
    alone = compared(scan(head), tracer, {"lost": fields[str(distances[-1])]})
    assert alone.reason.item() == LOST


@pytest.mark.parametrize(("shape", "step"), [((64, 64), 3), ((64, 96), 70), ((24, 24, 28), 5)])
def test_tiles_are_compared_where_they_overlap(shape, step):
    scene = 1000 + 200 * smooth_noise((*shape[:-1], shape[-1] + step), 2)
    tiles = scene[..., : shape[-1]], scene[..., step:]
    result = compared(*tiles, {"exact": along_last(shape, -step)}).squeeze()
    assert [result.correlation, result.local_correlation] == pytest.approx([1, 1], abs=1e-3)
    assert result.coverage == pytest.approx(1 - step / shape[-1], abs=0.05)
    assert not result.flagged


def test_nan_in_the_moving_image_is_not_covered_and_costs_no_other_method():
    head = tissues(SLICE)
    slab = np.full(SLICE, np.nan)
    slab[:, 36:60] = scan(head, seed=1)[:, 36:60]
    fields = {"exact": along_last(SLICE, 0), "lost": along_last(SLICE, 45)}
    result = compared(scan(head), slab, fields)
    assert result.winner == "exact"
    assert result.correlation[0] > 0.99
    assert result.reason[1] == LOST


@pytest.mark.parametrize("trick", ["out of the frame", "onto the background"])
def test_losing_the_hard_part_gains_nothing(trick):
    head = tissues(SLICE)
    changed = np.where(np.arange(SLICE[1]) < 60, head, tissues(SLICE, 5))
    cheat = along_last(SLICE, 0)
    cheat[:, 60:, 1] = 200 if trick == "out of the frame" else 93 - np.arange(60, SLICE[1])
    fields = {"honest": 0 * cheat, "cheat": cheat}
    labels = {"fixed_labels": head, "moving_labels": changed}
    result = compared(scan(head), scan(changed, seed=1), fields, **labels)
    assert result.score[0] < result.score[1]
    assert result.pair_misfit[0] < result.pair_misfit[1]
    assert result.dice[0] > result.dice[1]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_edge_of_a_sector_does_not_vouch_for_no_motion(shape):
    depth, *across = np.indices(shape)
    offsets = [one - size / 2 for one, size in zip(across, shape[1:], strict=True)]
    sector = np.linalg.norm(offsets, axis=0) < 0.7 * depth
    scene = 100 + 6 * smooth_noise(shape, 2)
    moved = np.roll(scene, 2, axis=-1)
    fields = {"true": along_last(shape, 2), "none": along_last(shape, 0)}
    result = compared(sector * scene, sector * moved, fields)
    assert result.winner == "true"
    assert result.pair_misfit[0] < 0.6 * result.pair_misfit[1]


def test_between_unlike_contrasts_a_field_that_bends_to_fit_loses_to_the_true_one():
    head = tissues(SLICE)
    fixed = scan(head, noise=4)
    moving = scan(np.roll(head, 5, axis=1), (0, 100, 30), blur=1.2, noise=6, seed=1)
    bent = regeval.register(np.array([fixed, moving]), reference="0", stiffness=0.5, align="none")
    fields = {"true": along_last(SLICE, 5), "bent": bent.values[1], "none": along_last(SLICE, 0)}
    result = compared(fixed, moving, fields)
    assert (result.ranked_by, result.winner) == ("misregistration", "true")


def test_the_order_of_the_methods_does_not_change_their_scores():
    head = tissues(SLICE)
    fields = {str(shift): along_last(SLICE, shift - 40) for shift in (0, 2, 30)}
    images = scan(head), scan(head, (0, 100, 60), seed=1)[:, 40:60]
    forward = compared(*images, fields)
    backward = compared(*images, dict(reversed(fields.items())))
    np.testing.assert_allclose(forward.score, backward.score[::-1], rtol=1e-6)
