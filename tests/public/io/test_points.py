"""Point files and label names as other tools write them, and the units of distances."""

import json
from pathlib import Path

import numpy as np
import pytest
from chains import FIXED, SHAPE, X, itk_field, save
from nibabel.affines import apply_affine

import regeval
from regeval import InputError, InputWarning, read_label_names, read_landmarks

RAS = np.array([[-3, -4, 5], [-8, 9.5, 6], [10, 6, -7]])
IN_LPS = RAS * [-1, -1, 1]
VOXELS = np.array([[3, 4, 5], [8, 9, 6], [10, 6, 7]])


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(rows, form):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(rows))


def markups(points, **settings):
    marks = [{"label": f"F {n}", "position": point} for n, point in enumerate(points.tolist())]
    return json.dumps({"markups": [{"controlPoints": marks, **settings}]})


FCSV = "# Markups fiducial file version = 4.11\n# CoordinateSystem = {}\n"
FCSV_ROW = 'n{n},{},{},{},0,0,0,1,1,1,0,"F, {n}",,'


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.fcsv", FCSV.format("LPS") + lines(IN_LPS, FCSV_ROW)),
        ("a.fcsv", (FCSV.format("LPS") + lines(IN_LPS, FCSV_ROW)).replace("\n", "\r")),
        ("a.csv", "name,x,y,z\n" + lines(RAS, ",{},{},{}")),
        ("a.fcsv", FCSV.format("0") + lines(RAS, FCSV_ROW)),
        ("a.mrk.json", markups(IN_LPS)),
        ("a.mrk.json", markups(1000 * RAS, coordinateSystem="RAS", coordinateUnits="um")),
        ("a.txt", "point\n3\n" + lines(IN_LPS, "{} {} {}")),
        ("a.txt", lines(IN_LPS, "Point {n} ; InputPoint = [ 1 2 3 ] ; OutputPoint = [ {} {} {} ]")),
        ("a.csv", "z,x,y\n" + lines(RAS, "{2},{0},{1}")),
        ("a.csv", "x (cm),y (cm),z (cm)\n" + lines(RAS / 10, "{},{},{}")),
        ("a.csv", "x_vox,y_vox,z_vox,x_mm,y_mm,z_mm\n" + lines(RAS, "1,2,3,{},{},{}")),
        ("a.csv", "id,first,second,third\n" + lines(RAS, "{n},{},{},{}")),
    ],
)
def test_each_format_gives_ras_millimetres(name, text):
    Path(name).write_text(text)
    points = read_landmarks(name)
    assert list(points) == list("xyz")
    np.testing.assert_allclose(points, RAS)


def test_ants_tables_are_lps_and_their_labels_are_not_names():
    Path("a.csv").write_text("x,y,z,t,label\n" + lines(IN_LPS, "{},{},{},0,1"))
    np.testing.assert_allclose(read_landmarks("a.csv", "lps"), RAS)
    with pytest.warns(InputWarning, match="ANTs' table, in LPS"):
        np.testing.assert_allclose(read_landmarks("a.csv"), RAS)


def error_of(cli, options, fixed, moving):
    Path("fixed.txt").write_text(fixed)
    Path("s.txt").write_text(moving)
    words = f"{options} --landmarks s.txt --reference-landmarks fixed.txt --out out"
    status, out, err = cli("metrics", *words.split())
    assert status == 0, err
    return regeval.open_results("out").landmark_error, out + err


@pytest.mark.parametrize(
    ("head", "first", "space"),
    [("", 0, "voxel"), ("", 1, "voxel1"), ("i j k\n", 0, "ras"), ("index\n3\n", 0, "lps")],
)
def test_voxel_indices_count_along_each_images_own_file(cli, head, first, space):
    turned = FIXED @ np.array([[0, 1, 0, 0], [-1, 0, 0, 15], [0, 0, 1, 0], [0, 0, 0, 1]])
    save(Path("s.nii"), X[..., 0].swapaxes(0, 1)[::-1], turned)
    itk_field(Path("w.nii"), 0 * X + FIXED[:3, 2])
    own = apply_affine(np.linalg.solve(turned, FIXED), np.add(VOXELS, [0, 0, 2])).round()
    tables = (head + lines(points + first, "{} {} {}") for points in (VOXELS, own))
    errors, _ = error_of(cli, f"--fields w.nii --images s.nii --landmark-space {space}", *tables)
    np.testing.assert_allclose(errors, 2, atol=1e-3)
    assert errors.units == "mm"


def test_whole_numbers_that_may_be_voxels_are_warned_of(cli):
    itk_field(Path("w.nii"), 0 * X, np.diag([2, 2, 2, 1]))
    table = lines(VOXELS, "{} {} {}")
    assert "whole numbers" in error_of(cli, "--fields w.nii", table, table)[1]
    titled = "x (mm),y (mm),z (mm)\n" + lines(VOXELS, "{},{},{}")
    assert "warning" not in error_of(cli, "--fields w.nii", titled, titled)[1]


def test_imagejs_x_is_the_column_and_pixels_are_not_millimetres(cli):
    np.save("w.npy", np.full((40, 40, 2), [1.0, 3.0]))
    fixed, moving = (" ,X,Y\n" + lines(p, "{n},{},{}") for p in (VOXELS, np.add(VOXELS, [3, 2, 0])))
    errors, said = error_of(cli, "--fields w.npy --convention voxel", fixed, moving)
    np.testing.assert_allclose(errors, 1, atol=1e-4)
    assert errors.units == "voxels" and "distances in voxels" in said and "ImageJ" in said


def test_no_landmark_leaves_a_mean_silently(cli):
    shifts = 0 * X
    shifts[:5] = np.nan
    itk_field(Path("w.nii"), shifts)
    world = apply_affine(FIXED, VOXELS)
    fixed = "name,x,y,z\n" + lines(world, "P{n},{},{},{}")
    moving = "name,x,y,z\n" + lines(world[:2], "p{n},{},{},{}")
    errors, said = error_of(cli, "--fields w.nii", fixed, moving)
    assert np.isfinite(errors[0]).values.tolist() == [False, True, False]
    assert "unmatched landmarks are left out: P2" in said and "NaN are left out: P0" in said


def test_a_mask_gives_voxel_fields_their_size(cli):
    np.save("w.npy", np.full((*SHAPE, 3), [0, 0, 1.0]))
    np.save("truth.npy", 0 * X)
    words = ["--fields", "w.npy", "--truth", "truth.npy", "--convention", "voxel", "--out", "out"]
    for mask, size, unit in (
        ([], 1, "voxels"),
        (["--mask", save(Path("m.nii"), 1 + 0 * X[..., 0])], 2, "mm"),
    ):
        assert f"distances in {unit}" in cli("metrics", *words, *mask)[1]
        error = regeval.open_results("out").true_error
        assert (error.item(), error.units) == (pytest.approx(size), unit)


@pytest.mark.parametrize(
    "text",
    [
        '# IDX R G B A VIS MSH LABEL\n1  255 0 0  1 1 1  "Left Hippocampus"\n'
        '2 0 9 0 1 1 1 "Area 17"\n',
        "1  Left Hippocampus  255 0 0 0\n2  Area 17  0 9 0 0\n",
        "1 Left Hippocampus\n2 Area 17\n",
        "index name colour\n1 Left Hippocampus red\n2 Area 17 blue\n",
        'id,name\n1,"Left Hippocampus"\n2,Area 17\n3,\n',
    ],
)
def test_label_names_stay_whole(text):
    Path("names.txt").write_text(text)
    assert read_label_names("names.txt") == {1: "Left Hippocampus", 2: "Area 17"}


def test_names_with_commas_or_quotes_and_none_at_all():
    Path("a.txt").write_text('1 9 9 9 1 1 1 "Cortex, left"\n2 9 9 9 1 1 1 "Broca\'s area, 44"\n')
    assert read_label_names("a.txt") == {1: "Cortex, left", 2: "Broca's area, 44"}
    Path("b.csv").write_text("id,name\n2,\n17,\n")
    assert read_label_names("b.csv") == {}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "point\n3\n1 2 3\n", "says that it has 3 points"),
        ("a.mrk.json", "{", "damaged"),
        ("a.mrk.json", "{}", "0 lists"),
        ("a.csv", "x (furlong),y (furlong)\n1,2\n", "furlong"),
        ("a.fcsv", FCSV.format("LPS"), "no points"),
    ],
)
def test_a_bad_point_file(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_landmarks(name)


def test_a_point_without_coordinates_is_named_and_names_pair_however_they_are_encoded():
    Path("a.csv").write_text("name,x,y\nRen\u00e9 tip,1.5,1\nbase,2.5,2\n", encoding="utf-8")
    Path("b.csv").write_text("name,x,y\nbase,n/a,\nRene\u0301\u00a0tip,1.5,3\n", encoding="utf-8")
    with pytest.warns(InputWarning, match="left out: base"):
        moving = {"0": read_landmarks("b.csv")}
        errors = regeval.landmark_error(np.zeros((1, 5, 5, 2)), read_landmarks("a.csv"), moving)
    np.testing.assert_array_equal(errors, [[2, np.nan]])


@pytest.mark.parametrize(
    "text",
    [
        "name,i,j\na,1,2\nb,3,8\nTotal,4,10\n",
        "i,j,note\n1,2,\n3,8,\n2,5,Average:\n",
        " ,Label,i,j\n1,,1,2\n2,,3,8\n3,Mean,2,5\n4,SD,1.414,4.243\n5,Min,1,2\n6,Max,3,8\n",
    ],
)
def test_rows_that_sum_up_the_others_are_no_points(text):
    Path("a.csv").write_text(text)
    with pytest.warns(InputWarning, match="sum up the others"):
        assert read_landmarks("a.csv").to_numpy().tolist() == [[1, 2], [3, 8]]


def test_a_landmark_may_be_called_max():
    Path("a.csv").write_text("name,i,j\nNas,1,2\nMand,3,8\nMax,2,4\n")
    assert read_landmarks("a.csv").index.tolist() == ["Nas", "Mand", "Max"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",0,1,2\n0,1.5,2,3\n1,4,5,6\n", "numbered header"),
        ("0 1 2\n1.5 2 3\n4 5 6\n", "numbered header"),
        ("name,x,y,z\n#1,1.5,2,3\nAC,4,5,6\n# B,7,8,9\n", "#1 is taken as a name"),
        ("label,r,a,s,defined\nA,1.5,2,3,1\nB,0,0,0,0\nC,4,5,6,1\n", "never placed.*: B"),
        ("r,a,s,defined\n1.5,2,3,1.0\n0,0,0,0.0\n4,5,6,1.0\n", "never placed"),
    ],
)
def test_rows_that_are_and_are_not_points(tmp_path, text, message):
    (tmp_path / "points.csv").write_text(text)
    with pytest.warns(InputWarning, match=message):
        points = regeval.read_landmarks(tmp_path / "points.csv")
    assert points.to_numpy().tolist() == [[1.5, 2, 3], [4, 5, 6]]
    assert len(regeval.left_out(points)) == 1


def test_only_the_placed_points_of_an_fcsv_file_are_read(tmp_path):
    rows = [f"{i},{i},0,0,0,0,0,1,1,1,0,F-{i},,,{status},0" for i, status in enumerate("2013")]
    columns = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    (tmp_path / "points.fcsv").write_text("\n".join([columns, *rows]))
    with pytest.warns(InputWarning, match="F-1, F-2, F-3"):
        assert regeval.read_landmarks(tmp_path / "points.fcsv").index.tolist() == ["F-0"]


@pytest.mark.parametrize("kept", [[1, 2, 3], [1, 3, 4], [4, 2]])
def test_numbered_landmarks_pair_by_number(tmp_path, kept):
    for name, numbers in (("all", [1, 2, 3, 4]), ("some", kept)):
        rows = "".join(f"{number},{number}.5,3\n" for number in numbers)
        (tmp_path / f"{name}.csv").write_text(f",i,j\n{rows}")
    with pytest.warns(InputWarning, match="unmatched landmarks"):
        found = regeval.landmark_error(
            np.zeros((1, 8, 8, 2)), tmp_path / "all.csv", tmp_path / "some.csv"
        )
    expected = [0 if number in kept else np.nan for number in (1, 2, 3, 4)]
    np.testing.assert_array_equal(found[0], expected)
