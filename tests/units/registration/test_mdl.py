"""The MDL code and its search, against independent answers."""

import constriction
import numpy as np
import pytest
from helpers import phantom, pulled, smooth_field

import regeval
from regeval.registration.mdl.codes import fitted_length, quantised
from regeval.registration.mdl.message import Consensus, GroupCode, decode
from regeval.registration.mdl.search import Landscape
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.splines import WarpFamily, place_knots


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
@pytest.mark.parametrize(
    "reference, masked",
    [
        pytest.param("mean", False, marks=pytest.mark.slow),
        ("median", True),
        pytest.param("1", False, marks=pytest.mark.slow),
    ],
)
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


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("average", ["mean", "median"])
def test_the_consensus_is_numpys(n, average):
    rows = np.random.default_rng(n).integers(0, 256, (n, 400)).astype(np.int16)
    rows[np.random.default_rng(0).random(rows.shape) < 0.3] = -1
    expected = np.floor(getattr(np.ma, average)(np.ma.masked_less(rows, 0), axis=0) + 0.5).filled(0)
    np.testing.assert_array_equal(Consensus(rows, 1, average).joined_by(rows[1]), expected)


def test_refining_the_reference_shortens_the_code_and_stays_lossless():
    images = warped_phantoms((32, 36))
    plain, refined = (regeval.fit_mdl(images, "translation", refine=flag) for flag in (False, True))
    assert refined.value < plain.value
    message = (
        refined[name].values for name in ("reference_levels", "knots", "moves", "discrepancy")
    )
    np.testing.assert_array_equal(decode(*message), images)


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


@pytest.mark.parametrize("shape", [(30, 33), (14, 15, 13)])
def test_the_strain_penalty_has_its_own_gradient(shape):
    levels = quantised(warped_phantoms(shape))[0]
    code = GroupCode(levels, WarpFamily(shape, place_knots(levels[0], 10)), least_jacobian=0.5)
    strain = Landscape(code, 5)._strain
    field, nudge = smooth_field(shape, 1, 2), smooth_field(shape, 0.005, 2, seed=1)
    change = (strain(field + nudge)[0] - strain(field - nudge)[0]) / 2
    assert np.vdot(strain(field)[1], nudge) == pytest.approx(change, rel=0.01)
