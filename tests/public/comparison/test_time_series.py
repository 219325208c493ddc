"""One transform a volume, movies, homographies, and many moving images to one anatomy."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
import tifffile
from helpers import smooth_noise
from PIL import Image

import regeval
from regeval import InputError, InputWarning

SHAPE = (22, 24, 18)
AFFINE = np.diag([2.0, 2, 3, 1])
BRAIN = np.float32(100 + 20 * smooth_noise(SHAPE, 1.5))
SHIFTS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [-1, 1, 1]])
MM = SHIFTS * [2, 2, 3]

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_run(path, image=BRAIN):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    volumes = [np.roll(image, shift, (0, 1, 2)) for shift in SHIFTS]
    nib.save(nib.Nifti1Image(np.stack(volumes, axis=-1), AFFINE), path)


def as_fmriprep(path="hmc_xfm.txt"):
    blocks = [
        f"#Transform {index}\nTransform: MatrixOffsetTransformBase_double_3_3\n"
        f"Parameters: 1 0 0 0 1 0 0 0 1 {-x} {-y} {z}\nFixedParameters: 0 0 0\n"
        for index, (x, y, z) in enumerate(MM)
    ]
    Path(path).write_text("#Insight Transform File V1.0\n" + "\n".join(blocks))
    return path


def as_mcflirt():
    """FSL counts a neurological file's first axis backwards, and its matrices push."""
    Path("mcf.mat").mkdir()
    for index, shift in enumerate(MM):
        np.savetxt(
            f"mcf.mat/MAT_{index:04}", nib.affines.from_matvec(np.eye(3), shift * [1, -1, -1])
        )
    return "mcf.mat"


def as_afni():
    rows = [np.column_stack([np.eye(3), shift * [-1, -1, 1]]).ravel() for shift in MM]
    np.savetxt("volreg.aff12.1D", rows, header="3dvolreg matrices (DICOM-to-DICOM, row-by-row):")
    return "volreg.aff12.1D"


def correlations(cli, *words):
    status, _, err = cli("compare", *words, "--out", "out")
    assert status == 0, err
    return regeval.open_results("out").correlation.isel(registration=0).to_series()


@pytest.mark.parametrize("write", [as_fmriprep, as_mcflirt, as_afni])
def test_each_volume_gets_its_own_transform(cli, write):
    save_run("bold.nii")
    found = correlations(
        cli, "--fixed", "bold.nii:0", "--moving", "bold.nii", "--fields", f"a={write()}"
    )
    np.testing.assert_allclose(found, [1] * len(SHIFTS), atol=1e-4)


def test_a_missing_or_damaged_transform_of_a_series_is_named():
    save_run("bold.nii")
    itk, afni = Path(as_fmriprep()), Path(as_afni())
    Path(as_mcflirt(), "MAT_0001").unlink()
    itk.write_text(itk.read_text().replace("0 -4 0\n", "0\n"))
    afni.write_text(afni.read_text().rstrip().rpartition(" ")[0])
    faults = {
        "mcf.mat": "MAT_0001 is missing",
        itk: r"txt\[2\]: .*damaged",
        afni: r"1D\[3\]: this row",
    }
    for source, message in faults.items():
        with pytest.raises(InputError, match=message):
            regeval.compare_pairs("bold.nii:0", "bold.nii", {"a": source})
    afni.write_text("\n".join(afni.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match="there are 3 fields of a for 4 subjects"):
        regeval.compare_pairs("bold.nii:0", "bold.nii", {"a": afni})


def test_several_runs_pair_with_each_subjects_one_anatomy(cli):
    for subject in (1, 2):
        image = np.roll(BRAIN, 9 * subject, axis=1)
        for run in range(1, subject + 1):
            stem = f"sub-0{subject}/ses-2/func/sub-0{subject}_ses-2_task-rest_run-{run}"
            save_run(f"{stem}_bold.nii", image)
            as_fmriprep(f"{stem}_from-orig_to-boldref_desc-hmc_xfm.txt")
        nib.save(nib.Nifti1Image(image, AFFINE), f"sub-0{subject}/sub-0{subject}_ses-1_T1w.nii")
    words = "--fixed sub-*/*T1w.nii --moving sub-*/*/func/*bold.nii --fields a=sub-*/*/func/*.txt"
    found = correlations(cli, *words.split(), "--frames")
    np.testing.assert_allclose(found, [1] * 3 * len(SHIFTS), atol=1e-4)
    assert found.index[-1].endswith("sub-02_ses-2_task-rest_run-2_vol-3")


def test_a_tiff_is_taken_as_frames_on_request_or_if_it_says_so():
    movie = np.uint8(BRAIN.T)
    tifffile.imwrite("plain.tif", movie)
    np.testing.assert_array_equal(regeval.open_stack("plain.tif", frames=True), movie)
    assert len(regeval.open_stack("plain.tif")) == 1
    tifffile.imwrite("movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    with pytest.warns(InputWarning, match="If they are a movie, give --frames"):
        regeval.open_stack("movie.tif")
    volumes = movie.reshape(3, 6, *movie.shape[1:])
    tifffile.imwrite("volumes.tif", volumes, imagej=True, metadata={"axes": "TZYX"})
    np.testing.assert_array_equal(regeval.open_stack("volumes.tif"), np.moveaxis(volumes, 1, -1))
    np.testing.assert_array_equal(
        regeval.open_stack("volumes.tif:2")[0], np.moveaxis(volumes[2], 0, -1)
    )


def test_a_movies_motion_correction_is_judged_like_any_pairs(cli):
    picture = np.uint8(128 + 30 * smooth_noise((40, 48), 2))
    tifffile.imwrite("movie.tif", np.array([np.roll(picture, t, axis=1) for t in range(5)]))
    Path("shifts").mkdir()
    for frame in range(5):
        sitk.WriteTransform(sitk.TranslationTransform(2, [frame, 0]), f"shifts/{frame}.tfm")
    Image.fromarray(picture).save("first.png")
    found = correlations(
        cli, "--fixed", "first.png", "--moving", "movie.tif", "--frames", "--fields", "a=shifts"
    )
    np.testing.assert_allclose(found, [1] * 5, atol=1e-4)


HOMOGRAPHY = 3 * np.array([[1.05, 0.08, -3], [-0.04, 0.97, 2], [9e-4, -5e-5, 1]])


@pytest.mark.parametrize("form", ["text", "commas", "npy", "array", "voxel-zyx", "inverted"])
def test_a_homography_moves_points_as_opencv_defines_it(form):
    for name, shape in (("fixed", (40, 48)), ("moving", (44, 56))):
        Image.fromarray(np.uint8(128 + 30 * smooth_noise(shape, 2))).save(f"{name}.png")
    moving = np.random.default_rng(0).uniform(10, 30, (6, 2))  # as (x, y)
    ends = np.column_stack([moving, np.ones(6)]) @ HOMOGRAPHY.T
    np.savetxt("H.txt", HOMOGRAPHY, delimiter="," if form == "commas" else " ")
    np.savetxt("back.txt", np.linalg.inv(HOMOGRAPHY))
    np.save("H.npy", HOMOGRAPHY)
    given = {"npy": "H.npy", "array": HOMOGRAPHY, "voxel-zyx": "back.txt"}.get(form, "H.txt")
    if form == "inverted":
        given = regeval.open_fields("back.txt", "opencv", reference="fixed.png", invert=True)
    points = {"fixed_landmarks": ends[:, :2] / ends[:, 2:], "moving_landmarks": moving}
    points = {key: pd.DataFrame(xy, columns=["column", "row"]) for key, xy in points.items()}
    convention = "voxel-zyx" if form == "voxel-zyx" else "opencv"
    result = regeval.compare_pairs(
        "fixed.png", "moving.png", {"a": given}, convention=convention, diagnose=False, **points
    )
    assert result.landmark_error.item() < 1e-3


def test_a_homography_needs_its_convention_and_a_slice():
    np.savetxt("H.txt", HOMOGRAPHY)
    nib.save(nib.Nifti1Image(BRAIN, AFFINE), "brain.nii")
    with pytest.raises(InputError, match="Name the convention: opencv for a homography"):
        regeval.open_fields("H.txt", reference="brain.nii")
    with pytest.raises(InputError, match="a homography cannot move a volume"):
        regeval.open_fields("H.txt", "opencv", reference="brain.nii").compute()
