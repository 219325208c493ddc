"""More cases than are modelled, pictured or listed at once. The limits are lowered for that."""

import warnings

import numpy as np
import pytest
from browser import chromium, saved, visit
from helpers import aligned_group, phantom

import regeval
from regeval import InputWarning
from regeval.comparison.flags import FOLDED, MIRRORED
from regeval.comparison.pictures import pictured_cases
from regeval.comparison.reporting.text import comparison_text
from regeval.models.pooling import batches_of

SHAPE = (32, 36)
N = 30
IMAGES, TRUE = aligned_group(SHAPE, N)


@pytest.fixture
def in_batches(monkeypatch):
    return lambda: monkeypatch.setattr("regeval.models.pooling.MOST_MODELLED", 12)


def quietly(function, *arguments, **settings):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return function(*arguments, **settings)


def test_a_large_group_is_modelled_on_a_sample_and_says_so(in_batches):
    fields = {"true": TRUE.copy(), "half": TRUE / 2}
    fields["true"][17] += 3
    points = {f"{i:02}": [[10, 12] + TRUE[i, 10, 12], [20, 22] + TRUE[i, 20, 22]] for i in range(N)}
    settings = {"fields": fields, "landmarks": points, "n_samples": 2000}
    whole = quietly(regeval.compare, IMAGES, **settings)
    in_batches()
    large = quietly(regeval.compare, IMAGES, **settings)
    assert "modelled" not in whole.attrs and large.n_modelled == large.is_modelled.sum() == 10
    assert "a sample of 10 subjects" in comparison_text(large)

    chosen = large.is_modelled.values
    sample = regeval.warp(IMAGES[chosen], fields["half"][chosen])
    by_itself = regeval.specificity(sample, 2000).value.item()
    assert large.specificity[1] == pytest.approx(by_itself, rel=1e-4)
    for name in ("misfit", "mean_image", "variance_image", "residual"):
        np.testing.assert_allclose(large[name], whole[name], rtol=1e-4, atol=1e-6)
    assert large.outlier_z[0].argmax("subject") == 17 and large.flagged[0, 17]
    np.testing.assert_allclose(large.subject_score, whole.subject_score, rtol=0.3)
    np.testing.assert_allclose(large.landmark_error, whole.landmark_error, rtol=0.15)

    robust = regeval.robust_specificity(IMAGES, fields["half"], 2000)
    assert robust.value.item() == pytest.approx(large.robust_specificity[1].item())
    assert robust.n_modelled == 10 and robust.voronoi_count[chosen].sum() == 2000


def test_components_and_duplicates_are_found_across_batches(in_batches):
    images = regeval.warp(IMAGES, TRUE).to_numpy()
    is_negative = np.arange(N) % 3 == 0
    images[is_negative] = 200 - images[is_negative]
    in_batches()
    first, second, _ = batches_of([f"{i:02}" for i in range(N)], is_negative)
    twin = next(i for i in second if is_negative[i] == is_negative[first[0]])
    images[twin] = images[first[0]]
    with pytest.warns(InputWarning, match="duplicate") as caught:
        result = regeval.compare({"a": images}, components=2, n_samples=500)
    assert ((result.component == result.component[0]) == is_negative).all()
    (message,) = [str(one.message) for one in caught if "duplicate" in str(one.message)]
    assert f"subject {twin:02}" in message and f"subject {first[0]:02}" in message


@pytest.mark.parametrize("seed", range(5))
def test_batches_hold_everyone_once_and_leave_no_one_alone_in_a_component(seed):
    rng = np.random.default_rng(seed)
    members = rng.permutation(np.repeat(np.arange(4), [2, 3, 9, rng.integers(400, 3000)]))
    names = [f"sub-{number}" for number in rng.permutation(len(members))]
    batches = batches_of(names, members)
    assert sorted(index for batch in batches for index in batch) == list(range(len(names)))
    assert set(members[batches[0]]) == {0, 1, 2, 3} and max(map(len, batches)) <= 510
    assert all(1 not in np.bincount(members[batch]) for batch in batches)
    backwards = batches_of(names[::-1], members[::-1])
    assert {names[i] for i in batches[0]} == {names[::-1][i] for i in backwards[0]}


def test_a_method_that_fails_everywhere_leaves_room_for_the_others_pictures():
    scores = np.random.default_rng(0).random((2, 5000))
    reasons = np.full(scores.shape, "", object)
    reasons[0, :4000] = MIRRORED
    reasons[1, 4900:4920] = FOLDED
    shown = pictured_cases(list(map(str, range(5000))), reasons, scores)
    assert len(shown) == 400 and {*range(4900, 4920), *scores.argmax(axis=1)} <= set(shown)
    assert (scores[:, shown].max(axis=0) < 0.5).any()  # the sample


def test_a_large_page_lists_every_case_and_shows_the_flagged_ones(monkeypatch, tmp_path):
    for name, value in {"MOST_PICTURED": 5, "N_WORST": 2, "N_SAMPLED": 2}.items():
        monkeypatch.setattr(f"regeval.comparison.pictures.{name}", value)
    monkeypatch.setattr("regeval.comparison.reporting.page.MOST_PICTURED", 5)
    monkeypatch.setattr("regeval.comparison.reporting.page.ROWS_AT_ONCE", 8)
    monkeypatch.setattr("regeval.engine.rows.MEMORY_BYTES", 0)
    fields = TRUE[:20].copy()
    fields[13] += 3
    result = quietly(regeval.compare_pairs, phantom(SHAPE)[0], IMAGES[:20], {"a": fields})
    order = regeval.quality_control(result).pair.tolist()
    pictured = result.pair[result.picture[0] != ""].values.tolist()
    assert order[0] == "13" and set(order[:3]) < set(pictured) and len(pictured) == 5
    address = regeval.save_page(result, tmp_path / "page.html").as_uri()

    def listed():
        return page.locator(".list tbody tr:visible th").all_inner_texts()

    with chromium() as browser:
        with visit(browser, address, java_script_enabled=False) as page:
            assert listed() == order and page.locator("article:visible").count() == 5
        with visit(browser, address) as page:
            assert listed() == order[:8] and page.locator("article:visible svg").count()
            page.click("#later")
            assert listed() == order[8:16] and "9 to 16 of 20" in page.inner_text("#paging")
            page.keyboard.press("ArrowUp")
            assert listed() == order[:8]
            page.check("#only-pictured")
            assert sorted(listed()) == pictured
            page.uncheck("#only-pictured")
            plain = next(name for name in order[::-1] if name not in pictured)
            page.fill("#find", plain)
            assert listed() == [plain] and "no pictures" in page.inner_text("article:visible")
            page.keyboard.press("Enter")
            page.keyboard.press("x")
            page.keyboard.press("Escape")
            rows = saved(page, tmp_path / "marks.csv").read_text().splitlines()
            assert len(rows) == 21 and [plain in row for row in rows if "fail" in row] == [True]


def test_too_many_files_are_refused_before_any_is_opened(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("regeval.io.paths.MOST_CASES", 3)
    for index in range(4):
        (tmp_path / f"s{index}.nii").touch()
    status, _, err = cli("score", tmp_path)
    assert status == 2 and "4 files such as" in err
