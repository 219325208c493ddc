"""The estimated error in a comparison of pairs: its numbers, flags, words, pictures and files."""

import base64
import io
import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from browser import chromium
from folders import contents, plant
from helpers import save_group, smooth_noise
from matplotlib import colormaps
from pages import page_of
from PIL import Image

import regeval
from regeval import InputError

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (72, 64)
AFFINE = np.diag([2.0, 1.5, 3, 1])
HALF_A_VOXEL = 0.75  # mm
SCENES = [smooth_noise((90, 80), 1.8, seed) for seed in range(4)]
FIXED = np.array([scene[6:78, 8:72] for scene in SCENES], np.float32)
MOVING = np.array([-scene[4:76, 7:71] for scene in SCENES], np.float32)
EXACT = np.full((4, *SHAPE, 2), [2.0, 1.0])
MISSES = np.array([[0, 0], [0.5, 0], [4, 0], [0, 6]])  # in voxels: 0, 1, 8 and 9 mm
ROUGH = EXACT + MISSES[:, None, None]
ERROR_COLOURS = colormaps["viridis"](np.linspace(0, 1, 7), bytes=True)[:, :3]


def placed(images):
    return [nib.Nifti1Image(image, AFFINE) for image in images]


def compared(fields, *mask, **options):
    return regeval.compare_pairs(placed(FIXED), placed(MOVING), fields, *mask, **options)


@pytest.fixture(scope="module")
def result():
    return compared({"exact": EXACT, "rough": ROUGH}, tolerance=3)


@pytest.fixture
def printed(cli, tmp_path):
    """What `compare --verbose` prints of some pairs. Without an affine, they are bare arrays."""

    def save(name, arrays, affine):
        if affine is not None:
            save_group(tmp_path / name, np.float32(arrays), affine)
        else:
            (tmp_path / name).mkdir()
            for index, array in enumerate(arrays, 1):
                np.save(tmp_path / name / f"sub-{index:02d}.npy", array)
        return tmp_path / name

    def run(fixed, moving, fields, affine=None):
        words = [
            "--fixed",
            save("fixed", fixed, affine),
            "--moving",
            save("moving", moving, affine),
        ]
        for name, own in fields.items():
            vectors = own if affine is None else own[:, :, :, None]
            words.append(f"--fields={name}={save(name, vectors, affine)}")
        status, out, err = cli(
            "compare", *words, "--convention=voxel", "--tolerance=3", "--verbose"
        )
        assert status == 0, err
        return out

    return run


def test_each_case_has_its_error_in_millimetres(result):
    np.testing.assert_allclose(
        result.error.sel(registration="rough"), [0, 1, 8, 9], atol=HALF_A_VOXEL
    )
    assert (result.error.sel(registration="exact") < HALF_A_VOXEL).all()
    assert result.error.dims == result.judged_share.dims == ("registration", "pair")
    assert result.error.units == "mm"
    assert (result.judged_share > 0.8).all()
    assert ((result.error_low <= result.error) & (result.error <= result.error_high)).all()


def test_a_case_that_fails_the_tolerance_is_flagged_and_listed_first(result):
    assert result.outcome.values.tolist() == [["pass"] * 4, ["pass", "pass", "fail", "fail"]]
    assert result.flagged.values[result.outcome.values == "fail"].all()
    table = regeval.quality_control(result, "rough")
    assert set(table.pair[:2]) == {"2", "3"}
    assert table.outcome.tolist() == ["fail", "fail", "pass", "pass"]


def test_the_tolerance_alone_can_flag_a_case_and_leaves_a_near_one_undecided():
    bend = 1.5 * np.sign(smooth_noise(SHAPE, 9))[..., None] * [1, 0]
    fields = {"bent": EXACT + bend}  # 3 mm off everywhere, but not as a whole
    assert not compared(fields, tolerance=6).flagged.any()
    assert (compared(fields, tolerance=3).outcome == "undecided").all()
    assert (
        compared(fields, tolerance=1).reason == "its estimated error exceeds the tolerance"
    ).all()
    assert "outcome" not in compared(fields)


def test_one_method_on_one_pair_gets_what_it_does_among_others(result, printed):
    fixed, moving = placed(FIXED)[2], placed(MOVING)[2]
    alone = regeval.compare_pairs(fixed, moving, {"rough": ROUGH[2]}, tolerance=3)
    assert alone.error.item() == result.error.sel(registration="rough")[2]
    assert alone.flagged.item()
    assert alone.error.item() == regeval.estimate_error(fixed, moving, ROUGH[2]).mean_error
    text = printed(FIXED[2:3], MOVING[2:3], {"rough": ROUGH[2:3]}, AFFINE)
    assert re.search(
        r"Estimated error of rough: mean [78]\.\d mm, \d+% judged; tolerance 3 mm: 0 pass, 1 fail, "
        r"0 undecided; worst [\d.]+ mm at RAS \(\d+, \d+, 0\)\.",
        text,
    )


def test_the_error_is_the_mean_over_the_mask():
    field = EXACT.copy()
    field[:, :36, :, 0] += 3
    errors = [compared({"half": field}, box).error for box in (np.s_[6:26, :], np.s_[46:66, :])]
    np.testing.assert_allclose(errors[0], 6, rtol=0.2)
    assert (errors[1] < 1).all()


def test_images_with_nothing_in_common_get_no_number_and_do_not_pass(printed):
    noise = np.random.default_rng(0).normal(size=SHAPE)
    found = regeval.compare_pairs(FIXED[0], noise, {"any": EXACT[0]}, tolerance=3)
    assert np.isnan(found.error.item())
    assert found.outcome.item() != "pass"
    assert f"because {found.error_note.item()}" in printed(FIXED[:1], [noise], {"any": EXACT[:1]})
    assert "no estimate for 1 of 1" in page_of(found)


def test_a_pair_without_a_match_is_undecided_and_flagged_and_given_no_size(printed):
    found = regeval.compare_pairs(FIXED[0], FIXED[1], {"any": EXACT[0]}, tolerance=3)
    assert (found.outcome.item(), found.flagged.item()) == ("undecided", True)
    assert found.reason.item() == "no match was found within the search's reach"
    assert found.outcome_reason.item().startswith("no consistent match was found")
    assert np.isnan(found.worst_error.item()) and found.worst_position.isnull().all()
    assert np.isnan([found.error, found.error_low, found.error_high]).all()
    text = printed(FIXED[:1], FIXED[1:2], {"any": EXACT[:1]})
    assert "mean unknown, 0% judged; tolerance 3 voxels: 0 pass, 0 fail, 1 undecided" in text
    assert "Where a case is undecided, it is mostly because no consistent match was found" in text
    assert np.isnan(regeval.estimate_error(FIXED[0], FIXED[1]).mean_error_low)


def test_the_summary_has_the_median_and_the_count_and_never_says_zero(result, printed):
    in_full = printed(FIXED, MOVING, {"exact": EXACT, "rough": ROUGH}, AFFINE)
    for text in (in_full, page_of(result), result._repr_html_()):
        assert re.search(r"rough: mean 4\.\d mm in the median pair, [\d% to]+ judged", text)
        assert re.search(r"2 pass, 2 fail, 0 undecided; worst [\d.]+ mm at RAS .* in pair", text)
        assert "one anatomy" in text
        assert "not for clinical decisions" in text
        assert not re.search(r"\b0\.0 mm|>0\.0<", text)
    assert "Residual" not in page_of(result)


def test_the_picture_has_the_errors_colour_and_is_clear_where_the_images_cannot_tell():
    fixed = FIXED[:1].copy()
    fixed[:, 26:46] = np.nan
    found = regeval.compare_pairs(
        placed(fixed), placed(MOVING[:1]), {"off": ROUGH[2:3]}, tolerance=3
    )
    assert found.error_picture.levels == [0.75, 1.5, 3, 6, 12, 24]
    picture = Image.open(io.BytesIO(base64.b64decode(found.error_picture.item()))).convert("RGBA")
    pixels = np.asarray(picture).reshape(-1, 4)
    is_clear = pixels[:, 3] == 0
    assert is_clear.mean() == pytest.approx(20 / SHAPE[0], abs=0.12)
    assert (pixels[~is_clear, :3] == ERROR_COLOURS[4]).all(axis=1).mean() > 0.9  # from 6 to 12 mm


def test_the_page_shows_the_map_with_its_scale_and_sorts_by_the_error(result, tmp_path):
    with chromium() as browser:
        page = browser.new_page()
        page.goto(regeval.save_page(result, tmp_path / "page.html").as_uri())
        assert page.locator("article.current figure.error").is_visible()
        assert page.locator(".scale").inner_text().split()[:9] == [
            "Estimated",
            "error",
            "(mm)",
            "0.75",
            "1.5",
            "3",
            "6",
            "12",
            "24",
        ]
        page.select_option("#method", label="rough")
        page.click("th[data-sort=error]")
        assert page.locator(".list tbody tr:visible th").all_inner_texts() == ["3", "2", "1", "0"]


@pytest.fixture
def compare_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_group(tmp_path / "fixed", FIXED, AFFINE)
    save_group(tmp_path / "moving", MOVING, AFFINE)
    save_group(tmp_path / "rough", np.float32(ROUGH[:, :, :, None]), np.eye(4))
    pairs = "--fixed fixed --moving moving --convention voxel"
    return lambda line: cli("compare", *f"{pairs} {line}".split())


def test_the_command_takes_a_tolerance_and_writes_the_maps(compare_files, result, tmp_path):
    plant(tmp_path / "out", {"error_maps/mine.txt": "mine"})
    status, out, _ = compare_files(
        "--fields ../a=rough --tolerance 3 --error-maps --out out --json"
    )
    assert status == 0
    expected = result.sel(registration="rough")
    printed = json.loads(out)
    assert printed["settings"]["tolerance"] == 3
    assert printed["methods"]["../a"]["median_error"] == pytest.approx(
        float(expected.median_error), 1e-3
    )
    assert pd.read_csv("out/tables/quality.csv").outcome.tolist() == [
        "fail",
        "fail",
        "pass",
        "pass",
    ]
    stored = regeval.open_results("out")
    np.testing.assert_allclose(stored.error[0], expected.error, rtol=1e-3)
    assert "tolerance 3 mm: 2 pass, 2 fail, 0 undecided" in page_of(stored)

    maps = regeval.estimate_error("fixed/sub-03.nii.gz", "moving/sub-03.nii.gz", ROUGH[2])
    for name in ("error", "error_high"):
        saved = nib.load(f"out/error_maps/%2E%2E%2Fa/sub-03_{name}.nii.gz")
        np.testing.assert_allclose(saved.affine, AFFINE)
        np.testing.assert_allclose(saved.get_fdata(), maps[name], rtol=1e-3)
    assert compare_files("--fields a=rough --out out")[0] == 0
    assert contents(tmp_path / "out/error_maps") == {"mine.txt": b"mine"}


def test_a_study_file_has_the_tolerance_too(compare_files, tmp_path):
    (tmp_path / "study.yaml").write_text(
        "fixed: fixed\nmoving: moving\nsettings: {tolerance: 3}\n"
        "methods: {a: {fields: rough, convention: voxel}}"
    )
    assert (regeval.compare_pairs(**regeval.open_study("study.yaml")).outcome == "fail").sum() == 2


@pytest.mark.parametrize("flag", ["--tolerance=3", "--error-maps", "--rigid"])
def test_a_group_is_told_why_it_gets_no_estimate(compare_files, cli, flag):
    status, _, err = cli("compare", "a=fixed", flag, "--out", "out")
    assert status == 2
    assert "between two people there may be no true match" in err
    assert "needs --out" in compare_files("--fields a=rough --error-maps")[2]


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": "3 mm"}, {"tolerance": 3, "diagnose": False}]
)
def test_a_bad_tolerance_is_refused(options):
    with pytest.raises(InputError, match="tolerance"):
        compared({"exact": EXACT}, **options)


@pytest.mark.parametrize("rigid", ["false", 1, None])
def test_rigid_is_true_or_false(rigid):
    with pytest.raises(InputError, match="rigid must be True or False"):
        compared({"exact": EXACT}, rigid=rigid)
    with pytest.raises(InputError, match="rigid must be True or False"):
        regeval.estimate_error(FIXED[0], MOVING[0], rigid=rigid)


def test_rigid_needs_the_estimate():
    with pytest.raises(InputError, match=r"rigid=True .* needs diagnose=True"):
        compared({"exact": EXACT}, rigid=True, diagnose=False)


def test_rigid_is_recorded_from_python_the_command_and_a_study(compare_files, result, tmp_path):
    assert not result.attrs["rigid"]
    assert regeval.estimate_error(FIXED[0], MOVING[0], rigid=np.True_).attrs["rigid"]
    assert compare_files("--fields a=rough --rigid --out out")[0] == 0
    assert regeval.open_results("out").attrs["rigid"]
    (tmp_path / "study.yaml").write_text(
        "fixed: fixed\nmoving: moving\nsettings: {rigid: true}\n"
        "methods: {a: {fields: rough, convention: voxel}}"
    )
    assert regeval.compare_pairs(**regeval.open_study("study.yaml")).attrs["rigid"]


CENTRE = np.array([24, 40])  # in voxels
FROM_CENTRE = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE, axis=-1)
BUMPED = EXACT[0] + np.clip((12 - FROM_CENTRE) / 5, 0, 1)[..., None] * [5, 0]  # 10 mm at most


def test_one_place_far_off_is_found_and_flagged_whatever_the_mean():
    images = placed(FIXED)[0], placed(MOVING)[0]
    found = regeval.compare_pairs(*images, {"bumped": BUMPED}, tolerance=2.5)
    case = found.squeeze()
    assert case.outcome != "fail"
    assert case.reason == "one place is far over the tolerance"
    assert 5 < case.worst_error_low <= case.worst_error < 13
    assert (case.worst_position.space, case.worst_position.units) == ("RAS", "mm")
    np.testing.assert_allclose(case.worst_position, [48, 60, 0], atol=16)
    assert not regeval.compare_pairs(*images, {"bumped": BUMPED}, tolerance=8).flagged.item()

    alone = regeval.estimate_error(*images, BUMPED)
    assert (alone.worst_error, alone.model) == (case.worst_error, case.error_model)
    np.testing.assert_array_equal(alone.worst_position, case.worst_position)
    row = regeval.quality_control(found).iloc[0]
    assert [row.worst_x, row.worst_y, row.worst_z] == case.worst_position.values.tolist()
    assert f"RAS ({row.worst_x:.0f}, {row.worst_y:.0f}, 0)</strong>" in page_of(found)


def test_the_worst_place_of_plain_arrays_is_in_voxels():
    case = regeval.compare_pairs(FIXED[0], MOVING[0], {"bumped": BUMPED}).squeeze()
    assert case.worst_position.space == "voxel" and case.axis.values.tolist() == ["i", "j"]
    np.testing.assert_allclose(case.worst_position, CENTRE, atol=9)
    assert regeval.estimate_error(FIXED[0], MOVING[0], BUMPED).position_space == "voxel"


@pytest.mark.parametrize("out", ["", "--out out"])
def test_the_brief_verdict_says_what_it_rests_on(compare_files, out):
    _, text, _ = compare_files(f"--fields a=rough --tolerance 3 {out}")
    (line,) = (line for line in text.splitlines() if line.startswith("Estimated error"))
    assert re.search(r"mean .*\d% judged.* 2 pass, 2 fail, 0 undecided; worst .* mm at RAS", line)
    assert "one anatomy" in text


def test_a_result_without_the_worst_place_and_the_reasons_still_gives_its_page(result):
    added = ["worst_error", "worst_error_low", "worst_position", "error_model", "outcome_reason"]
    earlier = result.drop_vars([*added, "axis", "from_own_search"])
    assert "2 pass, 2 fail, 0 undecided." in page_of(earlier)


def test_a_fault_within_a_small_mask_of_a_symmetric_body_is_not_taken_for_a_mirror():
    symmetric = FIXED[0] + FIXED[0, ::-1]
    found = regeval.compare_pairs(symmetric, symmetric, {"a": BUMPED - EXACT[0]}, FROM_CENTRE < 7)
    assert "mirrored" not in found.reason.item()


def test_a_flipped_field_is_called_mirrored_within_a_small_mask_too():
    flip = np.zeros((*SHAPE, 2))
    flip[..., 0] = (SHAPE[0] - 1 - 2 * np.arange(SHAPE[0]))[:, None]
    found = regeval.compare_pairs(FIXED[0], FIXED[0], {"a": flip}, FROM_CENTRE < 7)
    assert found.reason.item() == "matches better mirrored"


# Labels of the fixed image alone.

STRUCTURES = np.uint8(2 * (FROM_CENTRE < 6))
STRUCTURES[48:62, 10:26] = 1
NAMES = {1: "cord", 2: "target"}


def test_fixed_labels_alone_give_each_structures_error_and_no_dice():
    images = placed(FIXED)[0], placed(MOVING)[0]
    fields = {"exact": EXACT[0], "bumped": BUMPED}
    plain = regeval.compare_pairs(*images, fields, tolerance=3)
    found = regeval.compare_pairs(
        *images, fields, tolerance=3, fixed_labels=STRUCTURES, label_names=NAMES
    )
    assert found.structure.values.tolist() == ["cord", "target"]
    assert found.structure_error.dims == ("registration", "pair", "structure")
    np.testing.assert_allclose(found.structure_error[:, 0], [[0, 0], [0, 10]], atol=2.5)
    assert (found.structure_error_low <= found.structure_error_high).all()
    assert (found.structure_judged_share > 0.5).all()
    assert found.structure_outcome[:, 0].values.tolist() == [["pass", "pass"], ["pass", "fail"]]
    assert not {"dice", "structure_dice", "has_labels"} & found.keys()
    assert found.attrs == plain.attrs
    assert all("long_name" in variable.attrs for variable in found.variables.values())


def test_fuzzy_structures_are_judged_where_their_membership_is_at_least_a_half():
    hard = regeval.compare_pairs(FIXED[0], MOVING[0], {"a": BUMPED}, fixed_labels=STRUCTURES)
    memberships = np.stack([0.2 + 0.4 * (label == STRUCTURES) for label in (1, 2, 3)], axis=-1)
    dims = "subject", "x", "y", "label"
    fuzzy = xr.DataArray(memberships[None], {"label": ["cord", "target", "faint"]}, dims)
    found = regeval.compare_pairs(FIXED[0], MOVING[0], {"a": BUMPED}, fixed_labels=fuzzy)
    assert found.structure.values.tolist() == ["cord", "target"]
    np.testing.assert_array_equal(found.structure_error, hard.structure_error)
    assert "structure_outcome" not in found


def test_empty_fixed_labels_are_warned_of():
    with pytest.warns(regeval.InputWarning, match="fixed labels hold no structure"):
        regeval.compare_pairs(FIXED[0], MOVING[0], {"a": BUMPED}, fixed_labels=0 * STRUCTURES)


def test_with_a_tolerance_every_fixed_structure_is_judged_beside_the_dice_of_some():
    names = "ab"
    fixed, moving = (dict(zip(names, images, strict=False)) for images in (FIXED, MOVING))
    labels = {
        "fixed_labels": {"a": STRUCTURES, "b": STRUCTURES * (STRUCTURES == 2)},
        "moving_labels": {"a": np.roll(STRUCTURES == 1, (2, 1), (0, 1))},
    }
    fields = {"exact": dict.fromkeys(names, EXACT[0])}
    found = regeval.compare_pairs(fixed, moving, fields, tolerance=3, **labels).squeeze()
    np.testing.assert_array_equal(found.structure_dice, [[1, np.nan], [np.nan, np.nan]])
    assert found.structure_outcome.values.tolist() == [["pass", "pass"], ["", "pass"]]
    assert "structure_error" not in regeval.compare_pairs(fixed, moving, fields, **labels)


def test_the_command_shows_the_failing_structure_first(compare_files, tmp_path):
    save_group(tmp_path / "bumped", np.float32([BUMPED[:, :, None]] * 4), np.eye(4))
    save_group(tmp_path / "structures", [STRUCTURES] * 4, AFFINE)
    (tmp_path / "names.csv").write_text("id,name\n1,cord\n2,target\n")
    line = "--fields a=bumped --fixed-labels structures --names names.csv --tolerance 3 --out out"
    status, text, err = compare_files(line)
    assert status == 0 and "left out" not in err
    assert re.search(r"\ntarget +a .* \d fail.*\ncord +a .* 4 pass", text)
    table = pd.read_csv("out/tables/structures.csv")
    assert {"error", "error_low", "error_high", "judged_share", "outcome_reason"} < set(table)
    assert table.outcome[:2].tolist() == ["pass", "fail"]
    assert "Undecided because" in page_of(regeval.open_results("out"))
    structures = json.loads(compare_files(f"{line} --json")[1])["methods"]["a"]["structures"]
    assert structures["structure_outcome"]["target"]["sub-01"] == "fail"
    assert structures["structure_error"]["cord"] < 1
