"""Pairs as files: on the command line, in study files, and in Learn2Reg's layout."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import aligned_group, oblique_affine, phantom, save_field, save_group, smooth_noise
from PIL import Image

import regeval

SHAPE = (26, 30, 22)
AFFINE = oblique_affine((1.5, 1.5, 1.5))
FIXED, HEAD = phantom(SHAPE)
MOVING, TRUE = aligned_group(SHAPE, 3)
LABELS = np.digitize(FIXED, [50, 100]).astype(np.uint8)
MOVING_LABELS = np.digitize(MOVING, [50, 100]).astype(np.uint8)
METHODS = "--fields true=true --fields none=none"

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(scope="module")
def expected():
    labels = {"fixed_labels": LABELS, "moving_labels": MOVING_LABELS}
    return regeval.compare_pairs(FIXED, MOVING, {"true": TRUE, "none": 0 * TRUE}, HEAD, **labels)


@pytest.fixture
def files(reads):
    for name, images in {"fixed": FIXED, "masks": np.uint8(HEAD), "fixed_seg": LABELS}.items():
        save_group(Path(name), [images] * 3, AFFINE)
    save_group(Path("moving"), MOVING, AFFINE)
    save_group(Path("moving_seg"), MOVING_LABELS, AFFINE)
    for name, fields in {"true": TRUE, "none": 0 * TRUE}.items():
        for index, field in enumerate(fields, 1):
            save_field(field, AFFINE, Path(name, f"sub-0{index}.nii.gz"))
    return reads


def printed(cli, line):
    status, out, err = cli(*line.split(), "--json")
    assert status == 0, err
    return json.loads(out)


def by_pair(output, method, key):
    return pd.DataFrame(output["methods"][method]["quality"]).sort_values("pair")[key].to_numpy()


def assert_as_from_arrays(output, expected, keys=("pair_misfit", "dice", "correlation")):
    for method in ("true", "none"):
        for key in keys:
            wanted = expected[key].sel(registration=method)
            np.testing.assert_allclose(by_pair(output, method, key), wanted, rtol=3e-3, err_msg=key)


@pytest.mark.parametrize(("of_fixed", "n_files"), [("", 21), ("/sub-01.nii.gz", 15)])
def test_files_give_what_arrays_do_and_are_read_once(cli, files, expected, of_fixed, n_files):
    line = f"compare --fixed fixed{of_fixed} --mask masks{of_fixed} --moving moving {METHODS}"
    line += f" --fixed-labels fixed_seg{of_fixed} --moving-labels moving_seg --out out"
    assert_as_from_arrays(printed(cli, line), expected)
    assert list(files.values()) == [1] * n_files
    stored = regeval.open_results("out")
    assert stored.pair.values.tolist() == ["sub-01", "sub-02", "sub-03"]
    assert "picture" not in stored
    assert len(pd.read_csv("out/tables/quality.csv")) == 6
    assert Path("out/report.html").read_text(encoding="utf-8").count("data:image/jpeg") > 6


def test_a_study_file_and_python_take_the_same_files(cli, files, expected):
    Path("study.yaml").write_text(
        "fixed: fixed\nmoving: moving\nmask: masks\nfixed_labels: fixed_seg\n"
        "moving_labels: moving_seg\nsettings: {confidence: 0.9}\n"
        "methods: {true: {fields: true}, none: {fields: none}}\n"
    )
    assert_as_from_arrays(printed(cli, "compare --study study.yaml"), expected)
    from_study = regeval.compare_pairs(**regeval.open_study("study.yaml"))
    from_paths = regeval.compare_pairs("fixed", "moving", {"true": "true", "none": "none"}, "masks")
    np.testing.assert_allclose(from_paths.score, from_study.score)
    assert from_study.confidence == 0.9
    assert "moving/sub-02.nii.gz" in cli("inspect", "--study", "study.yaml", "--check")[1]


def test_a_moving_image_may_be_stored_in_any_orientation(cli, files, expected):
    for file in [*Path("moving").iterdir(), *Path("moving_seg").iterdir()]:
        nib.save(nib.load(file).as_reoriented([[1, -1], [2, 1], [0, -1]]), file)
    line = f"compare --fixed fixed --moving moving --mask masks {METHODS}"
    output = printed(cli, line + " --fixed-labels fixed_seg --moving-labels moving_seg")
    assert_as_from_arrays(output, expected, ("dice", "correlation"))
    np.testing.assert_allclose(by_pair(output, "true", "score"), expected.score[0], rtol=0.03)


def test_frames_of_any_number_pair_by_their_patient(cli, files, expected):
    for index, frame in enumerate((12, 3, 9), 1):
        Path(f"fixed/sub-0{index}.nii.gz").rename(f"fixed/patient{index}_frame{frame}.nii.gz")
    output = printed(cli, f"compare --fixed fixed --moving moving --mask masks/sub-01* {METHODS}")
    assert_as_from_arrays(output, expected, ["score"])


def test_an_affine_alone_takes_its_grid_from_the_fixed_image(cli, reads):
    shift = np.eye(4)
    shift[:3, 3] = [6, -3, 0]
    save_group(Path(), [FIXED], AFFINE, "fixed.nii.gz")
    save_group(Path(), [FIXED], shift @ AFFINE, "moving.nii.gz")
    np.savetxt("affine.mat", shift)
    line = "compare --fixed fixed.nii.gz --moving moving.nii.gz --fields a=affine.mat"
    output = printed(cli, line + " --convention greedy")
    assert by_pair(output, "a", "correlation") == pytest.approx(1)


def test_a_misread_field_is_noticed(cli, files):
    for index, field in enumerate(TRUE, 1):
        save_field(-field, AFFINE, Path("back", f"sub-0{index}.nii.gz"))
    cautions = printed(cli, "compare --fixed fixed --moving moving --fields a=back")["warnings"]
    assert "opposite direction" in cautions[0]


@pytest.mark.parametrize(
    "shapes", [[(26, 30, 12), (30, 26, 15), (24, 24, 22)], [(50, 64), (90, 70)]]
)
def test_each_pair_of_files_may_have_its_own_size(cli, reads, shapes):
    for index, shape in enumerate(shapes):
        name = f"case{index}.nii.gz"
        moving, (field,) = aligned_group(shape, 1)
        save_group(Path("fixed"), [phantom(shape)[0]], np.eye(4), name)
        save_group(Path("moving"), moving, np.eye(4), name)
        save_field(field, np.eye(4), Path("true", name))
        save_field(-field, np.eye(4), Path("back", name))
    line = "--fixed fixed --moving moving --fields true=true --fields back=back"
    output = printed(cli, f"compare {line} --out out")
    assert by_pair(output, "true", "correlation").min() > 0.97
    (caution,) = (own for own in output["warnings"] if "misread" in own)
    assert "of back may be misread" in caution
    assert cli("inspect", *line.split(), "--check")[0] == 0


def test_a_field_that_just_misses_the_outer_slices_is_not_doubted(cli, reads):
    shape = (40, 40, 6)
    thick = np.diag([1.5, 1.5, 10, 1])
    image = np.float32(200 + 25 * smooth_noise(shape, 3))
    stretch = np.zeros((*shape, 3), np.float32)
    stretch[..., 2] = np.linspace(-0.6, 0.6, 6)
    for side in ("fixed", "moving"):
        save_group(Path(side), [image], thick)
    save_field(stretch, thick, Path("a", "sub-01.nii.gz"))
    assert printed(cli, "compare --fixed fixed --moving moving --fields a=a")["warnings"] == []


def test_coloured_pictures_with_landmarks(cli, reads):
    image = np.uint8(phantom((60, 72))[0])
    Image.fromarray(np.dstack([image, image // 2, image])).save("he.png")
    Image.fromarray(255 - np.roll(np.dstack([image // 2, image, image]), 3, 1)).save("ihc.png")
    np.save("true.npy", np.full((60, 72, 2), [0, 3.0]))
    np.save("none.npy", np.zeros((60, 72, 2)))
    Path("he.csv").write_text("i,j\n20,30\n40,35\n")
    Path("ihc.csv").write_text("i,j\n20,33\n40,38\n")
    output = printed(
        cli,
        "compare --fixed he.png --moving ihc.png --fields true=true.npy --fields none=none.npy "
        "--convention voxel --colour --fixed-landmarks he.csv --moving-landmarks ihc.csv",
    )
    errors = [by_pair(output, name, "landmark_error")[0] for name in ("true", "none")]
    assert errors == pytest.approx([0, 3], abs=1e-4)
    assert output["methods"]["true"]["misfit"]["rank"] == 1


@pytest.fixture
def task(reads):
    """Fields are in voxels, so it must not matter where the headers put the images."""
    elsewhere = AFFINE.copy()
    elsewhere[:3, 3] += 40
    points = np.array([[12, 14, 10], [8, 17, 12]])
    pairs = []
    for case, field in enumerate(TRUE):
        sides = [
            ("0000", AFFINE, FIXED, LABELS, points),
            ("0001", elsewhere, MOVING[case], MOVING_LABELS[case], points + field[*points.T]),
        ]
        for phase, affine, image, labels, own_points in sides:
            name = f"Lung_000{case}_{phase}"
            for folder, values in {"images": image, "labels": labels, "masks": HEAD * 1.0}.items():
                save_group(Path(f"Lung/{folder}Tr"), [values], affine, f"{name}.nii.gz")
            Path("Lung/keypointsTr").mkdir(exist_ok=True)
            np.savetxt(f"Lung/keypointsTr/{name}.csv", own_points, delimiter=",")
        stem = f"./imagesTr/Lung_000{case}"
        pairs.append({"fixed": f"{stem}_0000.nii.gz", "moving": f"{stem}_0001.nii.gz"})
        save_group(Path("true"), [field], np.eye(4), f"disp_000{case}_000{case}.nii.gz")
        Path("none").mkdir(exist_ok=True)
        np.savez(f"none/disp_000{case}_0000_000{case}_0001.npz", np.float16(0 * field))
    absent = [{"fixed": "./imagesTs/Lung_0009_0000.nii.gz", "moving": "./imagesTs/x.nii.gz"}]
    listed = {"registration_val": pairs, "registration_test": absent}
    Path("Lung/Lung_dataset.json").write_text(json.dumps(listed))


def test_a_learn2reg_task_brings_its_masks_labels_and_keypoints(cli, task, expected):
    output = printed(cli, f"compare --learn2reg Lung {METHODS} --out out")
    assert_as_from_arrays(output, expected)
    np.testing.assert_allclose(by_pair(output, "true", "landmark_error"), 0, atol=1e-3)
    assert by_pair(output, "none", "landmark_error").min() > 0.5
    Path("study.yaml").write_text("learn2reg: Lung\nmethods: {true: {fields: true}}\n")
    result = regeval.compare_pairs(**regeval.open_study("study.yaml"))
    assert result.pair.values.tolist() == ["0000_0000", "0001_0001", "0002_0002"]


def test_learn2regs_names_choose_the_images_from_one_folder(task, expected):
    images = "Lung/imagesTr"
    fields = {"true": "true", "none": "none"}
    result = regeval.compare_pairs(images, images, fields, "Lung/masksTr", convention="voxel")
    np.testing.assert_allclose(result.pair_misfit, expected.pair_misfit, rtol=3e-3)
    # The headers lie apart, so the search starts from a field's pose, and ends a little elsewhere.
    np.testing.assert_allclose(result.score, expected.score, rtol=0.02)


def test_an_image_that_is_in_several_pairs_is_read_once(cli, reads):
    save_group(Path("images"), [FIXED, *MOVING[:2]], AFFINE, "OASIS_{:04d}_0000.nii.gz")
    for name, field in {"0001_0002": TRUE[0], "0001_0003": TRUE[1], "0002_0003": TRUE[2]}.items():
        save_group(Path("a"), [field], oblique_affine(), f"disp_{name}.nii.gz")
    output = printed(cli, "compare --fixed images --moving images --fields a=a --convention voxel")
    assert by_pair(output, "a", "pair").tolist() == ["0001_0002", "0001_0003", "0002_0003"]
    assert by_pair(output, "a", "correlation")[:2].min() > 0.98
    assert list(reads.values()) == [1] * 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"--fixed fixed {METHODS}", "both the fixed and the moving"),
        ("--fixed fixed --moving moving a=moving", "a has none"),
        (f"--fixed fixed --moving moving {METHODS} --originals moving", "not for pairs: images"),
        (f"--fixed fixed --moving moving {METHODS} --seed 1", "not for pairs: seed"),
        (f"--fixed fixed --moving moving {METHODS} --fields a=true/sub-0[12]*", "a lacks a result"),
        (f"--fixed fixed/sub-0[12]* --moving moving {METHODS}", "sub-03"),
        (f"--fixed fixed --moving moving {METHODS} --mask masks/sub-0[12]*", "no mask for sub-03"),
        (f"--learn2reg fixed {METHODS}", "dataset.json"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, files, line, message):
    status, out, err = cli("compare", *line.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("key", ["registration_val", "validation"])
def test_learn2reg_has_a_folder_of_keypoints_for_each_two_modalities(
    cli, tmp_path, monkeypatch, key
):
    """The one moving image has other keypoints in each. Fields of zeros miss by 1 and by 2."""
    monkeypatch.chdir(tmp_path)
    image = phantom((20, 22, 18))[0]
    save_group(Path("task/imagesTr"), [image] * 3, np.eye(4), "T_0011_000{}.nii.gz")
    listed = []
    for modality in (2, 3):
        folder = Path(f"task/keypoints1{modality}Tr")
        folder.mkdir()
        points = np.array([[8, 9, 8], [10, 12, 9]]) + modality
        np.savetxt(folder / f"T_0011_000{modality}.csv", points, delimiter=",")
        np.savetxt(
            folder / "T_0011_0001.csv", points + np.array([modality - 1, 0, 0]), delimiter=","
        )
        np.save(f"disp_0011_000{modality}_0011_0001.npy", np.zeros((*image.shape, 3)))
        names = (f"./imagesTr/T_0011_000{one}.nii.gz" for one in (modality, 1))
        listed.append(dict(zip(("fixed", "moving"), names, strict=True)))
    Path("task/T_dataset.json").write_text(json.dumps({key: listed}))
    status, _, err = cli("compare", "--learn2reg", "task", "--fields", "a=*.npy", "--out", "out")
    assert status == 0, err
    np.testing.assert_allclose(regeval.open_results("out").landmark_error, [[1, 2]])
