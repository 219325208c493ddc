"""Tables, markups and the command, on oblique volumes whose files run along different axes."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
import xarray as xr
from duels import AFFINE, COMPARE, NAMES, TO_FIXED, clicked_in_files, save_duel
from folders import contents
from helpers import ROOT

import regeval
from regeval import InputError, InputWarning
from regeval.cli import main

CLICK = ["moving_i", "moving_j", "moving_k"]

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("duel")
    true = save_duel(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(COMPARE.split()) == 0
    result = regeval.open_results(folder / "out")
    return folder, true, result, clicked_in_files(regeval.suggest_points(result), true)


@pytest.fixture
def study(made, tmp_path, monkeypatch):
    """A copy of the images and their comparison, to work in. Returns the true fields."""
    monkeypatch.chdir(shutil.copytree(made[0], tmp_path / "moved [1]"))
    return made[1]


@pytest.fixture
def result(made):
    return made[2]


@pytest.fixture
def points(made):
    return made[3].copy()


def test_each_clicks_error_is_that_of_itks_own_transform(made, result, points):
    settled = regeval.settle(result, points)
    for row, error in zip(points.itertuples(), settled.click_error.loc["far"].values, strict=True):
        fixed, moving, field = (
            sitk.ReadImage(made[0] / name / f"{row.case}.nii")
            for name in ("fixed", "moving", "far")
        )
        transform = sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))
        end = transform.TransformPoint(fixed.TransformIndexToPhysicalPoint([row.i, row.j, row.k]))
        click = [getattr(row, column) for column in CLICK]
        gap = np.subtract(end, moving.TransformContinuousIndexToPhysicalPoint(click))
        assert error == pytest.approx(np.linalg.norm(gap), abs=1e-3, nan_ok=True)


def test_a_saved_comparison_gives_the_points_of_a_live_one_wherever_it_is_moved(study, points):
    live = regeval.compare_pairs("fixed", "moving", {"near": "near", "far": "far"}, pictures=False)
    saved = regeval.open_results("out/results.nc")
    for result in (live, saved):
        pd.testing.assert_frame_equal(regeval.suggest_points(result), points.drop(columns=CLICK))
    assert "regeval_inputs" not in saved.attrs
    assert str(Path.cwd().parent).encode() not in Path("out/results.nc").read_bytes()


@pytest.mark.parametrize("name", ["far", "moving"])
def test_a_file_that_has_changed_or_gone_is_named(study, name):
    shutil.copy(f"{name}/=1+1.nii", f"{name}/007.nii")
    with pytest.raises(InputError, match=f"{name}/007.nii has changed"):
        regeval.suggest_points(regeval.open_results("out"))
    shutil.rmtree(name)
    with pytest.raises(InputError, match=f"no longer where they were.*{name}"):
        regeval.suggest_points(regeval.open_results("out"))
    page = regeval.save_page(regeval.open_results("out"), "page.html").read_text()
    assert "There are no points to click" in page


SPREADSHEETS = {
    "German": {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "Unicode text": {"sep": "\t", "encoding": "utf-16"},
    "with an index": {"index": True},
}


@pytest.mark.parametrize("how", SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_the_table_reads_as_a_spreadsheet_saves_it(result, points, tmp_path, how):
    points["comment"] = ['=HYPERLINK("x"); 1,5\n# <b>', *[""] * 59]
    expected = regeval.settle(result, points)
    saved = points.replace({"007": "7", "=1+1": "'=1+1"}).sort_values("case").iloc[:, ::-1]
    saved.rename(columns=str.title).to_csv(tmp_path / "points.csv", **{"index": False} | how)
    found = regeval.settle(result, tmp_path / "points.csv").sel(point=expected.point)
    xr.testing.assert_allclose(found, expected)


FAULTS = {
    "moving_j": (np.nan, "line 4: the row is half filled, without moving_j"),
    "moving_k": (30, r"line 4: the click \(.*30\) lies outside .*nii, which has 26x22x30 voxels"),
    "moving_i": ("left", "line 4: moving_i should be a number, but is 'left'"),
    "i": (-3, r"line 4: the point \(-3, .*\) lies outside .*fixed"),
    "j": (np.nan, "line 4: the row is half filled, without j"),
    "k": (0.5, "line 4: .* the row's case or voxel was changed"),
    "case": ("nobody", "line 4: this comparison has no case 'nobody'"),
    "chance": (0, "line 4: the chance must be positive"),
    "point": ("mine", "line 4: 'mine' is not the name of a suggested point"),
}


@pytest.mark.parametrize("column", FAULTS)
def test_a_faulty_row_is_named(result, points, tmp_path, column):
    value, message = FAULTS[column]
    points = points.dropna().astype(object)
    points.iloc[2, points.columns.get_loc(column)] = value
    points.to_csv(tmp_path / "points.csv", index=False)
    with pytest.raises(InputError, match=f"points.csv, {message}"):
        regeval.settle(result, tmp_path / "points.csv")


def test_a_table_of_another_comparison_or_without_clicks_is_refused(study, result, points):
    mask = (slice(2, 28), slice(2, 24), slice(2, 20))
    other = regeval.compare_pairs("fixed", "moving", {"near": "near", "far": "far"}, mask)
    with pytest.raises(InputError, match="is from another comparison"):
        regeval.settle(other, points)
    with pytest.raises(InputError, match="no column moving_i, moving_j, moving_k"):
        regeval.settle(result, points.drop(columns=CLICK))
    with pytest.raises(InputError, match="none of the 60 points has been clicked"):
        regeval.settle(result, points.assign(**dict.fromkeys(CLICK)))


def test_a_later_click_replaces_an_earlier_one_but_a_skip_does_not(result, points):
    points = points.dropna()
    again = points[:2].assign(moving_i=[np.nan, 5], moving_j=[np.nan, 6], moving_k=[np.nan, 7])
    with pytest.warns(InputWarning, match=f"clicked twice.*{again.point.iloc[1]}$"):
        settled = regeval.settle(result, [points, again])
    assert settled.moving_i.values[:2].tolist() == [points.moving_i.iloc[0], 5]


def test_markups_lie_where_itk_has_the_voxels_and_come_back(made, result, points, tmp_path):
    folder = regeval.save_markups(result, points.drop(columns=CLICK), tmp_path / "slicer")
    by_name = points.set_index("point")
    assert len(list(folder.glob("*_fixed.mrk.json"))) == len(NAMES)
    for file in folder.glob("*_fixed.mrk.json"):
        shown = regeval.read_landmarks(file)
        rows = by_name.loc[shown.index]
        np.testing.assert_allclose(
            shown, nib.affines.apply_affine(AFFINE, rows[[*"ijk"]]), atol=1e-4
        )
        to_place = file.with_name(file.name.replace("_fixed", "_moving"))
        markups = json.loads(to_place.read_text())
        moving = sitk.ReadImage(made[0] / "moving" / f"{rows.case.iloc[0]}.nii")
        for point in markups["markups"][0]["controlPoints"]:
            assert point["positionStatus"] == "undefined" and "position" not in point
            click = by_name.loc[point["label"], CLICK].tolist()
            position = moving.TransformContinuousIndexToPhysicalPoint(click)
            if not np.isnan(click[0]):
                point |= {"position": position, "positionStatus": "defined"}
        to_place.write_text(json.dumps(markups))
    xr.testing.assert_allclose(
        regeval.settle(result, folder), regeval.settle(result, points), atol=1e-3
    )
    with pytest.raises(InputError, match="may hold clicks"):
        regeval.save_markups(result, points, folder)
    markups["markups"][0]["controlPoints"].append({"label": "F-1", "position": [0, 0, 0]})
    to_place.write_text(json.dumps(markups))
    with pytest.raises(InputError, match="'F-1' is not among the points"):
        regeval.settle(result, folder)


def test_the_command_keeps_every_round_and_updates_the_page(cli, study, points):
    before = contents(Path("out"))
    assert b"Click the points" in before["report.html"]
    points[:12].to_csv("first.csv", index=False)
    status, out, _ = cli("settle", "out", "first.csv", "--csv", "second.csv", "-n", 400)
    assert status == 0 and "No winner after" in out
    second = pd.read_csv("second.csv", dtype={"case": str}).replace({"'=1+1": "=1+1"})
    clicked_in_files(second, study).to_csv("second.csv", index=False)
    kept = contents(Path())
    assert cli("settle", "out", "--csv", "second.csv")[0] == 2
    second.assign(moving_i=1).to_csv("half.csv", index=False)
    assert cli("settle", "out", "second.csv", "half.csv")[0] == 2
    assert kept.items() <= contents(Path()).items()

    status, out, err = cli("settle", "out", "second.csv", "--json")
    found = json.loads(out)
    assert (found["winner"], found["n_rounds"]) == ("near", 2)
    assert (
        found["n_clicks"] + found["n_skipped"]
        == len(pd.read_csv("out/settled/tables/clicks.csv"))
        == 412
    )
    after = contents(Path("out"))
    page = after.pop("report.html").decode()
    assert (
        "near is the best registration of these 3 pairs" in page and "Click the points" not in page
    )
    assert page.count("data:image/jpeg") >= 6 and "warning" not in err
    assert all(after[name] == before[name] for name in before.keys() - {"report.html"})


def test_clicks_outlive_a_new_comparison_in_the_same_folder(cli, study, points):
    points.to_csv("points.csv", index=False)
    assert cli("settle", "out", "points.csv")[0] == 0
    clicks = Path("out/settled/tables/clicks.csv").read_bytes()
    status, _, err = cli(*COMPARE.split(), "--box", "2:28,2:24,2:20")
    assert status == 0 and "kept-1" not in err and "settled clicks no longer apply" in err
    assert "another comparison" in cli("settle", "out", "points.csv")[2]
    new = regeval.suggest_points(regeval.open_results("out"))
    clicked_in_files(new, study).to_csv("new.csv", index=False)
    assert cli("settle", "out", "new.csv")[0] == 0
    assert Path("out/settled/kept-1/tables/clicks.csv").read_bytes() == clicks


def test_clicks_hold_for_other_methods_on_the_same_images(study, result, points):
    swapped = regeval.compare_pairs("fixed", "moving", {"b": "far", "a": "near"}, diagnose=False)
    now = regeval.settle(swapped, points).click_error.loc[["a", "b"]]
    np.testing.assert_allclose(now, regeval.settle(result, points).click_error.loc[["near", "far"]])


def test_clicks_hold_without_another_case_but_are_said_to_be_drawn_from_others(study, points):
    for file in Path().glob(f"*/{NAMES[0]}.nii"):
        file.unlink()
    fewer = regeval.compare_pairs("fixed", "moving", {"near": "near", "far": "far"}, diagnose=False)
    with pytest.warns(InputWarning, match="drawn from another set of cases"):
        regeval.settle(fewer, points[points.case != NAMES[0]])


def test_a_chance_may_be_rounded_but_not_altered(result, points):
    exact = regeval.settle(result, points).difference
    rounded = regeval.settle(result, points.round({"chance": 2})).difference
    np.testing.assert_allclose(rounded, exact, atol=0.01)
    with pytest.raises(InputError, match=r"chance of p1-.* has been changed"):
        regeval.settle(result, points.assign(chance=1000 * points.chance))


def test_an_image_that_has_another_origin_is_refused(cli, study):
    file = Path("moving", f"{NAMES[0]}.nii")
    image = nib.load(file)
    nib.save(nib.Nifti1Image(image.get_fdata().copy(), image.affine + np.eye(4, k=3)), file)
    assert "have changed; compare again" in cli("settle", "out")[2]


def test_a_comparison_of_the_last_release_says_that_it_must_be_made_again(cli):
    stored = ROOT / "tests" / "stored" / "1" / "study" / "comparison"
    status, _, err = cli("settle", stored)
    assert status == 2 and "does not record its inputs" in err


def test_indices_follow_each_files_axes_when_a_stack_has_turned_them(study):
    """The stack lays all the fixed images as the first lies."""
    image = nib.load("fixed/=1+1.nii", mmap=False)
    turned = image.get_fdata(dtype="f4")[::-1].transpose(1, 2, 0)
    nib.save(nib.Nifti1Image(turned, AFFINE @ TO_FIXED), "fixed/=1+1.nii")
    fields = {"near": "near", "far": "far"}
    result = regeval.compare_pairs(regeval.open_stack("fixed"), "moving", fields, diagnose=False)
    points = regeval.suggest_points(result)
    laid = points.copy()
    is_turned = points.case == "=1+1"
    laid.loc[is_turned, [*"ijk"]] = nib.affines.apply_affine(TO_FIXED, points[[*"ijk"]]).astype(
        int
    )[is_turned]
    points[CLICK] = clicked_in_files(laid, study)[CLICK]
    assert regeval.settle(result, points).click_error.max() < 3
