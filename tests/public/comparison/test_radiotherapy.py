"""DICOM's structure sets, segmentations and registrations, through to each structure's scores."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dicom_files import (
    AFFINE,
    IDENTIFYING,
    LPS,
    SHAPE,
    box,
    write_deformable,
    write_rigid,
    write_segmentation,
    write_series,
    write_structure_set,
)
from helpers import oblique_affine, smooth_field, smooth_noise
from scipy.spatial import KDTree

import regeval
from regeval import InputError, InputWarning

VOLUME = np.rint(100 * smooth_noise(SHAPE, 1.5))
BOXES = {
    "Body": [((2, 2, 1), (26, 22, 9))],
    "Ring_L": [((5, 5, 2), (15, 15, 6)), ((8, 8, 2), (12, 12, 6))],
    "PTV <b>": [((10, 10, 3), (20, 18, 8))],
}
MASKS = {name: np.logical_xor.reduce([box(*one) for one in some]) for name, some in BOXES.items()}
POSE = oblique_affine((1, 1, 1), (5, -8, 12), (20, -7, 11))  # from the fixed RAS to the moving
STILL = np.zeros((*SHAPE, 3), np.float32)

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(autouse=True)
def slices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_series("plan", VOLUME)


def write_structures(kind, path, slices, names=tuple(BOXES), affine=AFFINE):
    if kind == "RTSTRUCT":
        return write_structure_set(path, slices, {name: BOXES[name] for name in names}, affine)
    return write_segmentation(path, slices, {name: MASKS[name] for name in names}, kind)


@pytest.mark.parametrize("kind", ["RTSTRUCT", "BINARY", "FRACTIONAL"])
@pytest.mark.parametrize("place", ["plan/RS.dcm", "structures/RS"])
def test_structures_are_read_whole_on_the_grid_of_their_images(slices, kind, place):
    write_structures(kind, place, slices)
    fuzzy = regeval.open_labels(Path(place).parent, fuzzy=True)
    assert fuzzy.label.values.tolist() == list(MASKS)
    np.testing.assert_array_equal(fuzzy[0], np.stack(list(MASKS.values()), axis=-1))
    np.testing.assert_allclose(regeval.affine_of(fuzzy), AFFINE, atol=1e-4)
    with pytest.warns(InputWarning, match="smaller structures take voxels from Body, PTV"):
        hard = regeval.open_labels(place).values[0]
    np.testing.assert_array_equal(hard == 2, MASKS["Ring_L"])
    np.testing.assert_array_equal(regeval.open_labels(f"{place}:ring l")[0], 2 * MASKS["Ring_L"])
    np.testing.assert_array_equal(regeval.open_stack("plan")[0], VOLUME)


def test_a_label_map_segmentation_is_read(slices):
    parts = {"a": box((1, 1, 1), (5, 6, 3)), "b": box((9, 9, 6), (15, 16, 9))}
    write_segmentation("seg.dcm", slices, parts, "LABELMAP")
    np.testing.assert_array_equal(regeval.open_labels("seg.dcm")[0], parts["a"] + 2 * parts["b"])


def test_a_point_is_recorded_and_a_wrong_name_is_refused(slices):
    write_structure_set("plan/RS.dcm", slices, {"Iso": [], "Body": BOXES["Body"]})
    record = dict(regeval.left_out(regeval.open_labels("plan")).to_numpy())
    assert "no volume" in record["plan/RS.dcm:Iso"]
    with pytest.raises(InputError, match=r"has no structure named Liver. It has Body"):
        regeval.open_labels("plan/RS.dcm:Liver")


def test_a_scan_that_is_given_as_labels_is_warned_of():
    with pytest.warns(InputWarning, match="no structure set is there"):
        regeval.open_labels("plan")


def surface_distances(ours, theirs):
    """By brute force."""
    edges = []
    for inside in (ours, theirs):
        padded = np.pad(inside, 1)
        inner = [np.roll(padded, step, axis) for step in (1, -1) for axis in range(3)]
        edge = padded & ~np.logical_and.reduce(inner)
        edges.append(nib.affines.apply_affine(AFFINE, np.argwhere(edge)))
    there, back = (KDTree(b).query(a)[0] for a, b in (edges, edges[::-1]))
    return (there.mean() + back.mean()) / 2, np.percentile([*there, *back], 95)


@pytest.mark.parametrize("kind", ["RTSTRUCT", "BINARY"])
def test_each_structure_is_scored_by_its_name_and_no_identifying_tag_is_kept(cli, slices, kind):
    write_structures("RTSTRUCT", "plan/RS.dcm", slices)
    daily = write_series("daily", VOLUME, POSE @ AFFINE)
    write_structures(kind, "daily/RS.dcm", daily, list(BOXES)[::-1], POSE @ AFFINE)
    back = LPS @ np.linalg.inv(POSE) @ LPS
    step = np.eye(4)
    step[:3, 3] = (LPS @ AFFINE)[:3, 0]  # one voxel
    write_rigid("daily/REG.dcm", back)
    write_rigid("off/REG.dcm", back, step)
    status, out, err = cli(
        *("compare", "--fixed", "plan", "--moving", "daily", "--mask", "plan/RS.dcm:Body"),
        *("--fixed-labels", "plan", "--moving-labels", "daily"),
        *("--fields", "exact=daily", "--fields", "off=off", "--out", "out", "--verbose"),
    )
    assert status == 0 and "warning" not in err
    table = pd.read_csv("out/tables/structures.csv").set_index(["registration", "structure"])
    for name, inside in MASKS.items():
        moved = np.roll(inside, 1, axis=0)
        expected = (inside & moved).sum() / inside.sum(), *surface_distances(moved, inside)
        np.testing.assert_allclose(table.loc["off", name][1:].astype(float), expected, rtol=1e-4)
        assert table.loc["exact", name][1:].tolist() == [1, 0, 0]
    assert "Ring_L" in out and "PTV &lt;b&gt;" in Path("out/report.html").read_text()
    assert regeval.left_out(regeval.open_results("out")).empty
    assert cli("settle", "out", "--slicer", "out/markups", "-n", 3)[0] == 0
    written = b"".join(file.read_bytes() for file in Path("out").rglob("*") if file.is_file())
    private = [
        *IDENTIFYING.values(),
        "Zyxwv",
        slices[0].SeriesInstanceUID,
        slices[0].FrameOfReferenceUID,
    ]
    assert not [value for value in private if value.encode() in written + (out + err).encode()]


@pytest.mark.parametrize("kind", ["RTSTRUCT", "BINARY"])
def test_structures_without_their_series_are_drawn_on_a_converted_image(slices, kind):
    write_structures(kind, "RS.dcm", slices)
    shutil.rmtree("plan")
    image = nib.Nifti1Image(VOLUME, AFFINE).as_reoriented(np.array([[1, -1], [2, 1], [0, -1]]))
    ring = nib.Nifti1Image(7 * np.uint8(MASKS["Ring_L"]), AFFINE)
    how = {"fixed_labels": "RS.dcm", "moving_labels": ring, "label_names": {7: "ring l"}}
    result = regeval.compare_pairs(image, image, {"none": np.zeros((*image.shape, 3))}, **how)
    assert result.structure.values.tolist() == ["ring l"] and result.structure_dice.item() == 1
    alone = regeval.open_labels("RS.dcm:Body")
    volume = float(alone.sum()) * abs(np.linalg.det(regeval.affine_of(alone)))
    assert volume == pytest.approx(MASKS["Body"].sum() * np.linalg.det(AFFINE), rel=0.03)


def test_metrics_match_structures_by_name_and_one_that_is_lacking_is_named(slices):
    apart = {"a": [((1, 1, 1), (5, 6, 3))], "b": [((9, 9, 6), (15, 16, 9))]}
    write_structure_set("plan/RS1.dcm", slices, apart)
    write_structure_set("plan/RS2.dcm", slices, {"B": apart["b"], "c": apart["a"]})
    found = regeval.label_metrics("plan/RS2.dcm", "plan/RS1.dcm")
    assert (found.name.values.tolist(), found.volume_dice.values.tolist()) == (["a", "b"], [[0, 1]])
    labels = {"fixed_labels": "plan/RS1.dcm", "moving_labels": "plan/RS2.dcm"}
    with pytest.warns(InputWarning, match="only the fixed or the moving labels have.*a, c"):
        result = regeval.compare_pairs("plan", "plan", {"none": STILL}, diagnose=False, **labels)
    assert result.structure_dice.to_series().tolist() == [1]


@pytest.mark.parametrize("kind", ["RTSTRUCT", "BINARY"])
def test_the_plans_structures_alone_are_each_judged_whole(slices, kind):
    write_structures(kind, "plan/RS.dcm", slices)
    result = regeval.compare_pairs("plan", "plan", {"none": STILL}, fixed_labels="plan")
    assert result.structure.values.tolist() == list(MASKS) and "dice" not in result
    assert regeval.left_out(result).empty
    assert (result.structure_error < 1).all() and (result.structure_judged_share > 0.5).all()


def test_with_a_tolerance_a_structure_that_only_the_plan_has_is_not_left_out(slices):
    write_structures("RTSTRUCT", "plan/RS1.dcm", slices)
    write_structures("RTSTRUCT", "plan/RS2.dcm", slices, ["Body"])
    labels = {"fixed_labels": "plan/RS1.dcm", "moving_labels": "plan/RS2.dcm"}
    result = regeval.compare_pairs("plan", "plan", {"none": STILL}, tolerance=3, **labels)
    np.testing.assert_array_equal(result.structure_dice.squeeze(), [1, np.nan, np.nan])
    assert result.structure_error.notnull().all()
    assert not regeval.left_out(result).item.str.contains("structure").any()


def test_a_deformable_registration_follows_the_standards_equation():
    vectors = smooth_field(SHAPE, 2, 4)
    before = oblique_affine((1, 1, 1), (3, 2, -4), (1, 2, 3))
    after = oblique_affine((1.02, 1, 0.97), (-6, 1, 2), (-2, 0, 4))
    write_deformable("plan/DR", vectors, AFFINE, before, after)
    write_rigid("plan/REG.dcm", before)
    fields = regeval.open_fields("plan", reference="plan")
    voxels = np.moveaxis(np.indices(SHAPE), 0, -1)
    move = nib.affines.apply_affine
    expected = move(after, move(before, move(LPS @ AFFINE, voxels)) + vectors)
    np.testing.assert_allclose(move(LPS @ AFFINE, voxels + fields.values[0]), expected, atol=2e-3)
    assert "rigid" in dict(regeval.left_out(fields).to_numpy())["plan/REG.dcm"]


def test_patients_pair_by_their_folders_whatever_their_files_are_called(cli):
    for index, name in enumerate(("ann", "bo")):
        for side in ("ct", "cbct"):
            made = write_series(f"{name}/{side}", np.roll(VOLUME, index, axis=0))
            uid = made[0].SeriesInstanceUID
            write_structures("RTSTRUCT", f"{name}/{side}/RS.{uid}.dcm", made, list(BOXES)[index:])
        write_rigid(f"{name}/cbct/RE.{uid}.dcm", np.eye(4))
    words = "--fixed */ct --moving */cbct --fixed-labels */ct/RS* --moving-labels */cbct"
    status, out, err = cli("compare", *words.split(), "--fields", "a=*/cbct", "--json")
    assert status == 0, err
    method = json.loads(out)["methods"]["a"]
    assert sorted(case["pair"] for case in method["quality"]) == ["ann", "bo"]
    assert method["structures"]["structure_dice"] == dict.fromkeys(BOXES, 1)


def test_numbered_labels_get_names_from_a_table_and_a_lost_one_counts():
    labels = MASKS["Ring_L"] + 5 * box((24, 20, 0), (28, 24, 2))
    Path("names.csv").write_text("id,name\n1,ring\n")
    away = STILL.copy()
    away[20:, 16:, :4] = [-4, -4, 0]
    both = {"fixed_labels": labels, "moving_labels": labels, "label_names": "names.csv"}
    result = regeval.compare_pairs(VOLUME, VOLUME, {"away": away}, diagnose=False, **both)
    assert result.structure.values.tolist() == ["ring", "5"]
    assert result.hd95.values.ravel().tolist() == [0, np.inf] and result.dice.item() == 0.5
