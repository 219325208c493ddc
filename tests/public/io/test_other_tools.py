"""The transforms of MATLAB, Slicer, plastimatch and ITK for arrays, and DICOM as it is exported."""

import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicom_files import SHAPE as SERIES_SHAPE
from dicom_files import write_series
from helpers import save_image, smooth_noise

import regeval

SHAPE = (24, 30, 20)
VOLUME = np.float32(100 + 25 * smooth_noise(SHAPE, 1.5))
SHIFT = np.array([2, -3, 1])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def middle_of(source, reference, convention="ants"):
    field = regeval.open_fields(source, convention, reference=reference).values
    return field[(slice(None), *(size // 2 for size in field.shape[1:-1]))]


@pytest.mark.parametrize("as_rows", [False, True])
def test_matlabs_matrix_counts_from_one(as_rows):
    np.save("fixed.npy", VOLUME[..., 0])
    doubling = np.array([[2.0, 0, 3], [0, 2, -1], [0, 0, 1]])
    np.savetxt("tform.txt", doubling.T if as_rows else doubling, delimiter=",")
    row, column = 12 + 1, 15 + 1
    expected = [(row + 1) / 2 - row, (column - 3) / 2 - column]
    assert middle_of("tform.txt", "fixed.npy", "matlab")[0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["affine.tfm", "spline.h5", "field.h5", "0GenericAffine.mat"])
def test_itk_takes_an_arrays_last_axis_for_x_and_antspy_its_first(kind):
    np.save("fixed.npy", VOLUME)
    image = sitk.GetImageFromArray(VOLUME)
    transform = sitk.AffineTransform(3)
    transform.Translate((SHIFT if kind.endswith(".mat") else SHIFT[::-1]).tolist())
    if kind == "spline.h5":
        transform = sitk.BSplineTransformInitializer(image, [2, 2, 2])
        transform.SetParameters(np.repeat(SHIFT[::-1], 125).tolist())
    if kind == "field.h5":
        vectors = sitk.GetImageFromArray(np.zeros((*SHAPE, 3)) + SHIFT[::-1], isVector=True)
        transform = sitk.DisplacementFieldTransform(vectors)
    sitk.WriteTransform(transform, kind)
    moving = np.roll(VOLUME, SHIFT, (0, 1, 2))
    measures = {"off": lambda case: abs(case.field[5:-5, 5:-5, 5:-5] - SHIFT).max()}
    result = regeval.compare_pairs(
        [VOLUME], [moving], {"a": kind}, measures=measures, diagnose=False
    )
    assert result.off < 1e-4
    assert middle_of(kind, "fixed.npy")[0] == pytest.approx(SHIFT, abs=1e-4)


@pytest.mark.parametrize("name", ["field.h5", "spline.h5", "spline.tfm"])
def test_a_transform_that_slicer_inverted_is_read_inverted(name):
    save_image(VOLUME, np.diag([-1.0, -1, 1, 1]), Path("fixed.nii"))
    image = sitk.ReadImage("fixed.nii")
    transform = sitk.BSplineTransformInitializer(image, [2, 2, 2])
    transform.SetParameters(np.repeat(SHIFT, 125).tolist())
    if name == "field.h5":
        field = sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat64, SHAPE)
        transform = sitk.DisplacementFieldTransform(field)
    sitk.WriteTransform(transform, name)
    if name.endswith(".h5"):
        with h5py.File(name, "r+") as file:
            kind = file["TransformGroup/0/TransformType"]
            kind[0] = f"Inverse{kind.asstr()[0]}"
    else:
        Path(name).write_text(Path(name).read_text().replace("BSpline", "InverseBSpline"))
    assert middle_of(name, "fixed.nii")[0] == pytest.approx(-SHIFT, abs=0.02)


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("final.txt", "MGH_GPUIT_BSP <experimental>\n", "xf-convert"),
        ("final.m3z", "", "mri_warp_convert"),
        ("final.1D", "0.1 0.2 0.3 1 2 3\n", "1Dmatrix_save"),
    ],
)
def test_an_unread_result_is_refused_alone_and_named_beside_an_affine(
    name, content, advice, tmp_path
):
    save_image(VOLUME, np.eye(4), Path("fixed.nii"))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text(content)
    with pytest.raises(regeval.InputError, match=advice):
        middle_of("out", "fixed.nii")
    sitk.WriteTransform(sitk.TranslationTransform(3), "out/start.tfm")
    with pytest.warns(regeval.InputWarning, match=f"{name} may be the result.*{advice}"):
        middle_of("out", "fixed.nii")


def test_a_stack_of_matrices_and_optical_flow():
    np.save("fixed.npy", VOLUME[..., 0])
    np.save("stack.npy", [[[1, 0, frame], [0, 1, 5], [0, 0, 1]] for frame in range(4)])
    assert middle_of("stack.npy", "fixed.npy", "voxel-zyx").tolist() == [[5, n] for n in range(4)]
    flow = np.full((24, 30, 2), [1.5, -2], "<f4")
    np.concatenate([[202021.25], np.int32([30, 24]).view("<f4"), flow.ravel()], dtype="<f4").tofile(
        "a.flo"
    )
    assert middle_of("a.flo", "fixed.npy").tolist() == [[-2, 1.5]]


def test_each_of_two_series_in_a_folder_is_chosen_by_its_pattern(tmp_path):
    volumes = np.random.default_rng(0).integers(0, 900, (2, *SERIES_SHAPE))
    for prefix, volume in zip("AB", volumes, strict=True):
        write_series(tmp_path / "export", volume, prefix=prefix)
    for prefix, volume in zip("AB", volumes, strict=True):
        for source in (f"export/{prefix}*", sorted(tmp_path.glob(f"export/{prefix}*"))):
            assert np.allclose(regeval.open_stack(source)[0], volume)
    with pytest.raises(regeval.InputError, match=r"2 DICOM series.*by a pattern"):
        regeval.open_stack("export")


def test_the_map_of_a_tilted_scan_lies_where_the_scan_does(cli):
    tilted = np.array([[2, 0, 0, 0], [0, 2, -0.6, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(VOLUME, tilted), "scan.nii")
    np.save("field.npy", np.zeros((*SHAPE, 3), np.float32))
    line = "--fixed scan.nii --moving scan.nii --fields a=field.npy --convention voxel --error-maps"
    assert cli("compare", *line.split(), "--out", "out")[0] == 0
    (file,) = regeval.open_results("out").pair.values
    image = sitk.ReadImage(f"out/error_maps/a/{file}_error_high.nii.gz")
    for voxel, is_inside in {(12, 3, 16): True, (12, 26, 3): True, (12, -3, 3): False}.items():
        point = (tilted @ [*voxel, 1])[:3] * [-1, -1, 1]
        assert (image[image.TransformPhysicalPointToIndex(point)] > 0) == is_inside


def test_real_exports(real_data):
    folder = real_data / "dicom"
    files = sorted(
        folder.glob("siemens_run/*"), key=lambda one: pydicom.dcmread(one).InstanceNumber
    )
    for file in files:
        shutil.copy(file, f"{file.name}.dcm")
    for source in (folder / "siemens_run", "."):
        stack = regeval.open_stack(source, frames=True)
        assert len(stack) == 2 and stack.ndim == 4
        assert all(file.name in read for file, read in zip(files, stack.file.values, strict=True))
    with pytest.raises(regeval.InputError, match=r"United Imaging.*dcm2niix"):
        regeval.open_stack(folder / "uih_grid")
    assert regeval.open_labels(f"{folder}/comma/seg.dcm:Neoplasm, Primary").any()
