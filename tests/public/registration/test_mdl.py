from collections import Counter

import constriction
import numpy as np
import pytest
from helpers import group, phantom, pulled, slow_except, smooth_field

import regeval
from regeval.datasets import load_cohort
from regeval.studies.missing_data import damaged_copies, reconstruct, reference_counts, small_slices


@pytest.fixture(scope="module")
def slices():
    return small_slices(load_cohort("real-slices", 5).images, 100)


def warped_phantoms(shape, n=4):
    image, _ = phantom(shape)
    return np.rint([pulled(image, smooth_field(shape, 1.2, 10, seed)) for seed in range(n)])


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


@pytest.mark.parametrize("seed", slow_except(range(2), range(10)))
def test_translations_come_back_with_a_fifth_hidden(slices, seed):
    copies = damaged_copies(slices[0], 5, 0.2, np.random.default_rng(seed))
    fit = reconstruct(copies, slices[0], "median", seed)
    assert fit.shift_error < 0.25
    assert fit.image_error < 5


@pytest.mark.slow
def test_the_number_of_references_is_the_number_of_seed_images(slices):
    counts = reference_counts(slices, 4, seed=0)
    assert counts.best.values.tolist() == [1, 2]
    two = counts.sel(n_seeds=2, n_references=2)
    assert len(set(zip(two.assignment.values, two.origin.values, strict=True))) == 2


def test_the_fitted_code_and_the_gradient_give_a_shorter_description(slices):
    papers = regeval.fit_mdl(slices, n_knots=60, n_passes=1)
    ours = regeval.fit_mdl(slices, n_knots=60, knot_code="fitted", search="gradient")
    assert ours.value < papers.value


def test_the_pairwise_variant_leaves_its_reference_still():
    fields = regeval.register(warped_phantoms((48, 52)), "mdl-pairwise", reference="2", stiffness=3)
    assert abs(fields).max(["x", "y", "axis"]).round(3).values.nonzero()[0].tolist() == [0, 1, 3]


@pytest.mark.slow
def test_mdl_reaches_an_overlap_of_052_on_real_slices(oasis):
    images, labels = oasis
    warped = regeval.warp(labels, regeval.register(images, "mdl"))
    assert regeval.generalised_overlap(warped).value >= 0.52
