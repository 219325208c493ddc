"""A claim must be able to hold, to fail, and to stay open."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from regeval.core.overlap import WEIGHTINGS
from regeval.studies.appearance_comparison import appearance_claims
from regeval.studies.claims import UNDECIDED, all_of, mean_above_zero, steps_claim
from regeval.studies.metric_study import METRICS, by_error_size, explained_variance, metric_claims
from regeval.studies.sensitivities import mean_sensitivity
from regeval.studies.validation import validation_claims


def verdict_on(words, claims):
    (claim,) = (own for own in claims if words in own.claim)
    return claim.verdict


@pytest.mark.parametrize("n_items", [3, 4, 10])
def test_a_mean_is_decided_as_by_students_test(n_items):
    samples = np.random.default_rng(n_items).normal(0, 1, (200, n_items))
    samples += np.linspace(-3, 3, 200)[:, None]
    p_values = stats.ttest_1samp(samples, 0, axis=1).pvalue
    signs = (samples.mean(axis=1) > 0).tolist()
    expected = [sign if p < 0.05 else UNDECIDED for sign, p in zip(signs, p_values, strict=True)]
    assert list(map(mean_above_zero, samples)) == expected
    assert set(expected) == {True, False, UNDECIDED}


def test_one_failure_outweighs_any_doubt():
    assert all_of([True, UNDECIDED, False]) is False
    assert all_of([True, UNDECIDED]) == UNDECIDED
    assert all_of([]) is None


@pytest.mark.parametrize(("last", "verdict"), [(2, "yes"), (1, UNDECIDED), (0, "no")])
def test_every_step_counts(last, verdict):
    noise = 0.01 * np.outer([0, 1, -1], [-1, 0, 1])
    curves = xr.DataArray(np.c_[[0, 1, last]] + noise, dims=("displacement", "instance"))
    assert steps_claim("It rises", curves, "displacement", rising=True).verdict == verdict


def validation_results(follows_overlap):
    rng = np.random.default_rng(0)
    levels = xr.DataArray([0, 0.5, 1, 2, 3], {"displacement": [0, 0.5, 1, 2, 3]})
    luck, other_luck = (
        xr.DataArray(rng.normal(0, 0.1, (5, 10)), {**levels.coords, "instance": range(10)})
        for _ in range(2)
    )
    damage = levels + luck
    specificity = 1 + (damage + 0.1 * other_luck if follows_overlap else levels + other_luck)
    overlap = (1 - damage / 5).expand_dims(weighting=list(WEIGHTINGS))
    results = xr.Dataset({"specificity": specificity, "overlap": overlap})
    results["correlation"] = xr.corr(overlap, specificity, ["displacement", "instance"])
    return results.expand_dims(group_size=[10]).assign(least_jacobian=0.2)


@pytest.mark.parametrize(("follows_overlap", "verdict"), [(True, "yes"), (False, "no")])
def test_growing_with_displacement_is_not_enough_to_follow_overlap(follows_overlap, verdict):
    results = validation_results(follows_overlap)
    assert (results.correlation < -0.95).all()
    claims = validation_claims(results)
    assert verdict_on("linear in complexity", claims) == verdict
    assert verdict_on("do not fold", claims) == "property"


def test_sensitivity_under_either_sigma():
    levels = xr.DataArray([0.0, 1, 3], {"displacement": [0.0, 1, 3]})
    curves = 5 + 2 * levels + xr.DataArray([-0.5, 0, 0.5], dims="instance") * (levels > 0)
    assert float(mean_sensitivity(curves)) == pytest.approx(2 / np.std([-0.5, 0, 0.5], ddof=1))
    assert float(mean_sensitivity(curves, xr.full_like(curves, 0.1))) == pytest.approx(20)


def appearance_results(scores, n_subjects):
    by_method = xr.DataArray(list(scores.values()), {"registration": list(scores)})
    curves = by_method.expand_dims(n_modes=[2, 5])
    counts = xr.ones_like(by_method).expand_dims(training=["raw", "projected"], subject=4)
    variables = {"specificity": by_method, "voronoi_count": counts}
    for name in ("model_specificity", "model_generalisation"):
        variables |= {name: curves, f"{name}_stderr": xr.full_like(curves, 0.01)}
    return xr.Dataset(variables, attrs={"n_model_subjects": n_subjects})


@pytest.mark.parametrize(
    ("groupwise", "n_subjects", "verdict"),
    [(0.5, 104, "yes"), (1.001, 104, "no"), (1.5, 104, "no"), (1.5, 8, UNDECIDED)],
)
def test_a_paper_is_wrong_only_on_data_of_its_size(groupwise, n_subjects, verdict):
    results = appearance_results({"mdl": groupwise, "mdl pairwise": 1.0}, n_subjects)
    assert verdict_on("groupwise MDL beats", appearance_claims(results)) == verdict


def test_identical_variants_count_once():
    scores = {"mdl": 0.5, "mdl constrained": 0.5, "mdl pairwise": 1.0}
    claims = appearance_claims(appearance_results(scores, 104))
    assert claims[0].ours.startswith("ahead in 2 of 2")
    assert verdict_on("two groupwise variants", claims) == "not tested"


def regions_with(explained, count):
    rng = np.random.default_rng(0)
    errors = rng.standard_normal(count)
    noise = rng.standard_normal((count, len(METRICS)))
    metrics = np.sqrt(explained) * errors[:, None] + np.sqrt(1 - explained) * noise
    return pd.DataFrame(metrics, columns=METRICS).assign(true_error=10 + errors)


@pytest.mark.parametrize(
    ("explained", "count", "verdict"),
    [(0.3, 4000, "yes"), (0.7, 4000, "no"), (0.7, 200, UNDECIDED)],
)
def test_whether_a_metric_explains_half_the_variance(explained, count, verdict):
    results = explained_variance(regions_with(explained, count), 3, 2000, seed=0)
    assert verdict_on("half the variance", metric_claims(results)) == verdict


def test_a_few_bad_regions_can_carry_the_correlation():
    carried = regions_with(0, 2000)
    carried.iloc[:10] += 100
    found = by_error_size({8: carried, 2: regions_with(0.4, 2000)}).pooled_r2.mean("metric")
    np.testing.assert_allclose(found, [[0.4, 0.4], [0.96, 0]], atol=0.04)
