"""Groups and pairs have the same records and options, and differ in their reduction alone."""

import numpy as np
import pandas as pd
import pytest
from helpers import aligned_group, phantom, pulled, save_field, save_group

import regeval
from regeval import InputError, InputWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (48, 44)
AFFINE = np.diag([2.0, 2, 2, 1])
TEMPLATE = phantom(SHAPE)[0]
ATLAS = np.digitize(TEMPLATE, [30, 100]).astype(np.uint8)
IMAGES, TRUE = aligned_group(SHAPE, 5)
LABELS = np.array([pulled(ATLAS, field) for field in regeval.invert(TRUE).values])
FIELDS = {"true": TRUE, "half": TRUE / 2}
POINTS = np.array([[20, 18], [26, 25], [22, 28]])
MOVED = [POINTS + field[tuple(POINTS.T)] for field in TRUE]
HALVES = np.repeat([1, 2], SHAPE[0] // 2)[:, None] * np.ones(SHAPE, int)
DESIGNS = {
    "subject": "--originals t1 --n-samples 200",
    "pair": "--fixed template.nii.gz --moving t1",
}


@pytest.fixture
def compare_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_group(tmp_path / "t1", IMAGES, AFFINE)
    save_group(tmp_path, [TEMPLATE], AFFINE, "template.nii.gz")
    for method, fields in FIELDS.items():
        (tmp_path / method).mkdir()
        for index, field in enumerate(fields):
            save_field(field, AFFINE, tmp_path / method / f"sub-0{index + 1}.nii.gz")

    def run(line):
        status, out, err = cli("compare", "--fields=true=true", "--fields=half=half", *line.split())
        assert status == 0, err
        return out, err

    return run


def compared(dim, fields=FIELDS, **options):
    if dim == "pair":
        return regeval.compare_pairs(TEMPLATE, IMAGES, fields, **options)
    return regeval.compare(IMAGES, fields=fields, n_samples=200, **options)


def every_kind_of_result():
    shared = {"regions": HALVES, "pictures": True}
    yield compared("subject", labels=LABELS, landmarks=MOVED, template=TEMPLATE, **shared)
    yield compared("subject", components=[0, 0, 1, 1, 1])
    yield regeval.compare({"a": IMAGES, "b": IMAGES + 1}, n_samples=200)
    truth = {"fixed_labels": ATLAS, "moving_labels": LABELS}
    yield compared("pair", fixed_landmarks=POINTS, moving_landmarks=MOVED, **truth, **shared)
    yield regeval.misfit(IMAGES, TRUE)
    yield regeval.regional_specificity(IMAGES, HALVES, 200)
    yield regeval.robust_specificity(IMAGES, TRUE, 200)


def test_every_variable_has_a_long_name_and_lengths_have_units():
    units = {}
    for result in every_kind_of_result():
        assert [
            name for name, one in result.variables.items() if not one.attrs.get("long_name")
        ] == []
        units |= {name: one.attrs.get("units") for name, one in result.items()}
    lengths = ("landmark_error", "mean_landmark_error_stderr", "landmark_error_difference_low")
    assert {units[name] for name in (*lengths, "residual", "scale", "template_residual")} == {
        "voxels"
    }
    assert {units[name] for name in ("difference", "misfit_relative_rank")} == {"%"}
    assert units["misfit"] is units["landmark_error_rank"] is None


@pytest.mark.parametrize("dim", DESIGNS)
def test_the_function_gives_the_score_that_ranks(dim):
    fixed = TEMPLATE if dim == "pair" else None
    expected = compared(dim, mask=ATLAS > 0).sel(registration="half")
    found = regeval.misfit(IMAGES, FIELDS["half"], ATLAS > 0, fixed=fixed)
    assert (found.value, found.stderr) == (expected.misfit, expected.misfit_stderr)
    assert (found.mismatch, found.distortion) == (expected.mismatch, expected.distortion)


@pytest.mark.parametrize("dim", DESIGNS)
def test_a_convention_is_followed(dim):
    turned = {"true": TRUE[..., ::-1], "half": TRUE / 2}
    found = compared(dim, turned, convention={"true": "voxel-zyx"})
    np.testing.assert_allclose(found.misfit, compared(dim).misfit, rtol=1e-4)


@pytest.mark.parametrize("dim", DESIGNS)
def test_the_tools_own_warped_images_check_its_fields(dim):
    warped = regeval.warp(IMAGES, TRUE).values
    assert not any(
        "misread" in line for line in compared(dim, warped={"true": warped}).warning.values
    )
    with pytest.warns(InputWarning, match="transforms of half may be misread.*tool's own warped"):
        compared(dim, warped={"half": regeval.warp(IMAGES, -2 * TRUE).values})


def test_a_groups_warped_images_need_their_methods_fields():
    with pytest.raises(InputError, match="given for ants, but the methods are true, half"):
        compared("subject", warped={"ants": IMAGES})


@pytest.mark.parametrize("dim", DESIGNS)
def test_warped_images_and_regions_are_flags_too(dim, compare_files, tmp_path):
    save_group(tmp_path / "warped", regeval.warp(IMAGES, -2 * TRUE).values, AFFINE)
    save_group(tmp_path, [HALVES.astype(np.uint8)], AFFINE, "halves.nii.gz")
    text, said = compare_files(
        f"{DESIGNS[dim]} --warped true=warped --regions halves.nii.gz --out out"
    )
    assert "transforms of true may be misread" in said
    assert "by region" in text
    assert pd.read_csv("out/tables/regions.csv").region.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("dim", "name"), [("subject", "region_specificity"), ("pair", "region_misfit")]
)
def test_regions_show_where_a_method_fails(dim, name):
    in_one_half = TRUE * (HALVES == 1)[..., None]
    scores = compared(dim, {"true": TRUE, "partly": in_one_half}, regions=HALVES * (ATLAS > 0))[
        name
    ]
    ratios = scores.sel(registration="partly") / scores.sel(registration="true")
    assert ratios.sel(region=1) == pytest.approx(1, abs=0.15)
    assert ratios.sel(region=2) > 1.4


def test_one_region_that_is_the_mask_has_the_pairs_own_score():
    result = compared("pair", mask=np.s_[8:40, 8:36], regions=np.ones(SHAPE, int), scale=3)
    np.testing.assert_allclose(result.region_misfit.squeeze("region"), result.misfit, rtol=1e-4)


@pytest.mark.parametrize("dim", DESIGNS)
def test_without_diagnosis_the_scores_are_the_same_and_there_are_no_flags(dim):
    bare = compared(dim, diagnose=False, pictures=True)
    np.testing.assert_array_equal(bare.misfit, compared(dim).misfit)
    assert not {"flagged", "picture", "folded_share"} & set(bare)
    assert "true is the best" in bare._repr_html_()


def fuzzy(labels):
    return regeval.open_labels(np.stack([labels == 1, labels == 2], -1).astype(float), fuzzy=True)


def test_fuzzy_dice_of_pairs_is_that_of_linearly_warped_memberships():
    fixed, moving = fuzzy(ATLAS[None]), fuzzy(LABELS)
    result = compared("pair", fixed_labels=fixed, moving_labels=moving)
    warped = regeval.warp(moving, TRUE).values
    shared = np.minimum(warped, fixed.values).sum(axis=(1, 2))
    expected = 2 * shared / (warped + fixed.values).sum(axis=(1, 2))
    np.testing.assert_allclose(
        result.dice.sel(registration="true"), expected.mean(axis=1), rtol=1e-5
    )
    with pytest.raises(InputError, match="both be hard, or be fuzzy with the same labels"):
        compared("pair", fixed_labels=ATLAS, moving_labels=moving)


def test_pairs_take_files_of_fuzzy_labels(compare_files, tmp_path):
    save_group(tmp_path, fuzzy(ATLAS[None]).values[:, :, :, None], AFFINE, "atlas.nii.gz")
    save_group(tmp_path / "seg", fuzzy(LABELS).values[:, :, :, None], AFFINE)
    compare_files(
        f"{DESIGNS['pair']} --fixed-labels atlas.nii.gz --moving-labels seg --fuzzy --out out"
    )
    expected = compared("pair", fixed_labels=fuzzy(ATLAS[None]), moving_labels=fuzzy(LABELS)).dice
    np.testing.assert_allclose(regeval.open_results("out").dice, expected, rtol=1e-4)


def test_a_stored_reason_in_its_old_words_keeps_its_place_in_the_table():
    result = compared("pair")
    reasons = [
        "",
        "folds far more than the others",
        "much of it would match better elsewhere",
        "",
        "",
    ]
    result["reason"] = ("registration", "pair"), [reasons] * 2
    assert regeval.quality_control(result).pair[:2].tolist() == ["2", "1"]
