"""More cases than are modelled, pictured or listed at once."""

import warnings

import numpy as np
import pytest
from browser import chromium, saved, visit
from helpers import aligned_group, phantom

import regeval
from regeval import InputError, InputWarning

SHAPE = (32, 36)
N = 30
IMAGES, TRUE = aligned_group(SHAPE, N)


def test_too_many_cases_or_methods_are_refused_before_any_is_opened(cli):
    endless = np.broadcast_to(IMAGES[0], (250_001, *SHAPE))
    with pytest.raises(InputError, match="250,001 cases, and regeval takes up to 250,000"):
        regeval.compare({"a": endless})
    with pytest.raises(InputError, match="250,001 cases"):
        regeval.compare_pairs(IMAGES[0], endless, {"a": "nowhere"})
    methods = {f"m{index}": "nowhere" for index in range(501)}
    with pytest.raises(InputError, match="501 methods"):
        regeval.compare(IMAGES, fields=methods)
    status, _, err = cli("compare", *(f"{name}=nowhere" for name in methods))
    assert status == 2 and "501 methods" in err


@pytest.mark.slow
def test_a_group_of_over_500_is_modelled_on_a_sample():
    images = IMAGES[0] + np.random.default_rng(0).normal(0, 5, (501, *SHAPE))
    images[17] = np.roll(images[17], 3, axis=0)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = regeval.compare({"a": images}, n_samples=500)
    chosen = result.is_modelled.values
    assert result.n_modelled == chosen.sum() == 251
    by_itself = regeval.specificity(images[chosen], 500).value.item()
    assert result.specificity.item() == pytest.approx(by_itself, rel=1e-4)
    assert result.outlier_z[0].argmax("subject") == 17
    normalised = (images.T - images.mean(axis=(1, 2))) / images.std(axis=(1, 2))
    np.testing.assert_allclose(result.mean_image[0], normalised.T.mean(axis=0), atol=1e-4)


@pytest.mark.slow
def test_a_page_of_over_500_pairs_lists_them_all_and_pictures_the_flagged_ones(tmp_path):
    moving, fields = (np.concatenate([some] * 17) for some in (IMAGES, TRUE))
    fields[13] += 3
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = regeval.compare_pairs(phantom(SHAPE)[0], moving, {"a": fields})
    order = regeval.quality_control(result).pair.tolist()
    pictured = result.pair[result.picture[0] != ""].values.tolist()
    assert order[0] == "013" and set(order[:3]) < set(pictured)
    assert len(pictured) == result.flagged.sum() + 100
    address = regeval.save_page(result, tmp_path / "page.html").as_uri()

    def listed():
        return page.locator(".list tbody tr:visible th").all_inner_texts()

    with chromium() as browser, visit(browser, address) as page:
        assert listed() == order[:500]
        page.click("#later")
        assert listed() == order[500:] and "501 to 510 of 510" in page.inner_text("#paging")
        page.check("#only-pictured")
        assert sorted(listed()) == pictured
        assert len(saved(page, tmp_path / "marks.csv").read_text().splitlines()) == 511
