from collections import Counter

import constriction
import numpy as np
import pytest
from helpers import group, phantom, pulled, smooth_field

import regeval
from regeval.datasets import load_cohort
from regeval.registration.mdl.codes import fitted_length, quantised
from regeval.registration.mdl.consensus import Consensus
from regeval.registration.mdl.descent import Landscape
from regeval.registration.mdl.message import GroupCode, decode
from regeval.studies.missing_data import damaged_copies, reconstruct, reference_counts, small_slices
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.knots import WarpFamily, place_knots


@pytest.fixture(scope="module")
def slices():
    return small_slices(load_cohort("real-slices", 5).images, 100)


def warped_phantoms(shape, n=4):
    image, _ = phantom(shape)
    return np.rint([pulled(image, smooth_field(shape, 1.2, 10, seed)) for seed in range(n)])


@pytest.mark.parametrize("shape", [(48, 52), (20, 22, 18)])
@pytest.mark.parametrize(
    ("warps", "settings"),
    [
        ("spline", {}),
        ("translation", {}),
        ("spline", {"knot_code": "fitted", "search": "gradient"}),
    ],
)
@pytest.mark.parametrize("reference, masked", [("mean", False), ("median", True), ("1", False)])
def test_the_code_is_lossless_and_only_ever_shortens(shape, warps, settings, reference, masked):
    images = warped_phantoms(shape)
    visible = np.ones(images.shape, bool)
    visible[2, :9] = not masked
    fit = regeval.fit_mdl(
        images, warps, reference, n_knots=24, n_passes=1, masks=visible, **settings
    )
    message = (fit[name].values for name in ("reference_levels", "knots", "moves", "discrepancy"))
    np.testing.assert_array_equal(decode(*message, visible), images)
    assert fit.moves.any() and (fit.step_length.diff("step") < 0).all()
    # The running total equals the length worked out from nothing.
    family, average = (
        WarpFamily(shape, fit.knots.values),
        int(reference) if reference == "1" else reference,
    )
    fresh = GroupCode(
        quantised(images)[0], family, average, fit.moves.values, visible, knot_code=fit.knot_code
    )
    np.testing.assert_allclose(fit.length, fresh.parts)


def test_the_length_follows_the_papers_equations():
    images, _ = group(3, (9, 7))

    def parts(values, n_bins):
        counts = Counter(values.ravel().tolist()).values()
        table = sum(np.log(n_bins) + count.bit_length() * np.log(2) for count in counts)
        return np.array([table, -sum(count * np.log(count / values.size) for count in counts)])

    reference = np.floor(images.mean(axis=0) + 0.5)
    length = regeval.description_length(images).length.values
    assert length[0] == pytest.approx(parts(reference, 256).sum())
    np.testing.assert_allclose(length[2:4], sum(parts(image - reference, 512) for image in images))


def test_a_real_entropy_coder_comes_within_one_per_cent(slices):
    fit, nats = regeval.fit_mdl(slices), 0
    for discrepancy in fit.discrepancy.values:
        _, symbols, counts = np.unique(discrepancy.ravel(), return_inverse=True, return_counts=True)
        model = constriction.stream.model.Categorical(counts / counts.sum(), perfect=False)
        coder = constriction.stream.stack.AnsCoder()
        coder.encode_reverse(symbols.astype(np.int32), model)
        nats += coder.num_bits() * np.log(2)
        np.testing.assert_array_equal(coder.decode(model, len(symbols)), symbols)
    assert nats == pytest.approx(float(fit.length.sel(part="discrepancy pixels")), rel=0.01)


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("average", ["mean", "median"])
def test_the_consensus_is_numpys(n, average):
    rows = np.random.default_rng(n).integers(0, 256, (n, 400)).astype(np.int16)
    rows[np.random.default_rng(0).random(rows.shape) < 0.3] = -1
    expected = np.floor(getattr(np.ma, average)(np.ma.masked_less(rows, 0), axis=0) + 0.5).filled(0)
    np.testing.assert_array_equal(Consensus(rows, 1, average).joined_by(rows[1]), expected)


def test_translations_come_back_with_a_fifth_hidden(slices):
    for seed in range(10):
        copies = damaged_copies(slices[0], 5, 0.2, np.random.default_rng(seed))
        fit = reconstruct(copies, slices[0], "median", seed)
        assert fit.shift_error < 0.25
        assert fit.image_error < 5


def test_refining_the_reference_shortens_the_code_and_stays_lossless():
    images = warped_phantoms((32, 36))
    plain, refined = (regeval.fit_mdl(images, "translation", refine=flag) for flag in (False, True))
    assert refined.value < plain.value
    message = (
        refined[name].values for name in ("reference_levels", "knots", "moves", "discrepancy")
    )
    np.testing.assert_array_equal(decode(*message), images)


def test_the_number_of_references_is_the_number_of_seed_images(slices):
    counts = reference_counts(slices, 4, seed=0)
    assert counts.best.values.tolist() == [1, 2]
    two = counts.sel(n_seeds=2, n_references=2)
    assert len(set(zip(two.assignment.values, two.origin.values, strict=True))) == 2


@pytest.mark.parametrize(
    "method, least", [("mdl", 0), ("mdl-constrained", 0.4), ("mdl-pairwise", 0)]
)
def test_mdl_registration_aligns_without_folds(method, least):
    image, _ = phantom((64, 70))
    images = np.array([pulled(image, smooth_field(image.shape, 1.5, 7, seed)) for seed in range(5)])
    before, fields = (regeval.register(images, name, stiffness=2) for name in ("affine", method))
    spreads = [regeval.warp(images, one).std("subject").mean() for one in (before, fields)]
    assert spreads[1] < 0.7 * spreads[0]
    assert min(least_corner_determinant(field).min() for field in fields.values) > least


def test_an_entropy_coder_sends_the_moves_in_their_fitted_length():
    moves = np.rint(np.random.default_rng(0).normal(0, 5, 20_000)).astype(np.int32)
    coder = constriction.stream.stack.AnsCoder()
    coder.encode_reverse(moves, constriction.stream.model.QuantizedGaussian(-99, 99, 0, 5))
    assert fitted_length(4 * moves) == pytest.approx(coder.num_bits() * np.log(2), rel=0.005)


def test_the_fitted_code_and_the_gradient_give_a_shorter_description(slices):
    papers = regeval.fit_mdl(slices, n_knots=60, n_passes=1)
    ours = regeval.fit_mdl(slices, n_knots=60, knot_code="fitted", search="gradient")
    assert ours.value < papers.value


@pytest.mark.parametrize("shape", [(30, 33), (14, 15, 13)])
def test_the_strain_penalty_has_its_own_gradient(shape):
    levels = quantised(warped_phantoms(shape))[0]
    code = GroupCode(levels, WarpFamily(shape, place_knots(levels[0], 10)), least_jacobian=0.5)
    strain = Landscape.of(code, 5)._strain
    field, nudge = smooth_field(shape, 1, 2), smooth_field(shape, 0.005, 2, seed=1)
    change = (strain(field + nudge)[0] - strain(field - nudge)[0]) / 2
    assert np.vdot(strain(field)[1], nudge) == pytest.approx(change, rel=0.01)


def test_the_pairwise_variant_leaves_its_reference_still():
    fields = regeval.register(warped_phantoms((48, 52)), "mdl-pairwise", reference="2", stiffness=3)
    assert abs(fields).max(["x", "y", "axis"]).round(3).values.nonzero()[0].tolist() == [0, 1, 3]


@pytest.mark.slow
def test_mdl_reaches_an_overlap_of_052_on_real_slices(oasis):
    images, labels = oasis
    warped = regeval.warp(labels, regeval.register(images, "mdl"))
    assert regeval.generalised_overlap(warped).value >= 0.52
