"""DICOM images, against what was written, SimpleITK and nibabel."""

import gzip
import shutil
import warnings
from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicom_files import AFFINE, SHAPE, save, write_enhanced, write_series
from PIL import Image

import regeval
from regeval import InputError, InputWarning

VOLUME = np.random.default_rng(0).integers(-900, 900, SHAPE)
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
N = SHAPE[2]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_opens_as(source, volume, affine=AFFINE):
    stack = regeval.open_stack(source)
    np.testing.assert_array_equal(stack[0], volume)
    np.testing.assert_allclose(regeval.affine_of(stack), affine, atol=1e-4)
    return dict(regeval.left_out(stack).to_numpy())


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_frames_are_ordered_by_position_and_each_has_its_slope(tilt):
    affine = AFFINE.copy()
    affine[:, 2] += tilt * affine[:, 1]
    slopes = list(range(1, N + 1))
    write_enhanced("s/a.dcm", VOLUME, [*range(1, N, 2), *range(N - 2, -1, -2)], slopes, affine)
    assert_opens_as("s", VOLUME * slopes - 5, affine)
    write_series("t", VOLUME, affine)
    assert_opens_as("t", VOLUME, affine)


def test_frames_in_lossless_jpeg_are_decoded():
    dataset = pydicom.dcmread(write_enhanced("a.dcm", VOLUME, range(N), [1] * N))
    frames = np.ascontiguousarray(VOLUME.T, np.int16).view(np.uint16)
    packed = [imagecodecs.jpeg8_encode(one, lossless=True, bitspersample=16) for one in frames]
    dataset.PixelData = pydicom.encaps.encapsulate(packed)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    assert_opens_as(save(dataset, "b.dcm"), VOLUME - 5)


@pytest.mark.parametrize(
    ("order", "echoes", "message"),
    [
        ([0, 1, 2, 0, 1, 2], [5, 5, 5, 9, 9, 9], "frame 1 and frame 4 lie in one place.*echoes"),
        ([0, 1, 2, 0, 1, 2], None, "several time points"),
        ([0, 1, 2, 4, 5], None, "frame 3 and frame 4 are 6 mm apart, and others 3 mm"),
    ],
)
def test_echoes_time_points_and_gaps_are_refused_by_name(order, echoes, message):
    write_enhanced("a.dcm", VOLUME, order, [1] * N, echoes=echoes)
    with pytest.raises(InputError, match=f"a.dcm: .*{message}"):
        regeval.open_stack("a.dcm")


def test_two_echoes_of_a_series_of_files_are_refused_by_name():
    for echo in (1, 2):
        write_series("s", VOLUME, prefix=f"e{echo}_", series="1.2.3", EchoNumbers=echo)
    with pytest.raises(InputError, match=r"e1_\d.dcm and e2_\d.dcm lie in one place.*echoes"):
        regeval.open_stack("s")


def test_a_real_mosaic_is_unpacked_as_nibabel_does():
    packed = Path(nib.__file__).parent / "nicom" / "tests" / "data" / "siemens_dwi_0.dcm.gz"
    Path("a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    dataset = pydicom.dcmread("a.dcm")
    dataset.PixelData = np.random.default_rng(0).integers(0, 999, (896, 896), "u2").tobytes()
    dataset.save_as("a.dcm")
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomreaders import mosaic_to_nii

        expected = mosaic_to_nii(dataset)
    assert expected.shape == (128, 128, 48)
    assert_opens_as("a.dcm", expected.get_fdata().swapaxes(0, 1), expected.affine[:, [1, 0, 2, 3]])


each_sample = pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_implicit", "MR_small_bigendian", "MR_small_RLE", "JPEG2000"),
        *("MR_small_jpeg_ls_lossless", "MR_small_padded", "image_dfl", "JPGExtended", "rtdose"),
    ],
)


@each_sample
def test_pydicoms_samples_open_as_in_simpleitk(name):
    file = SAMPLES / f"{name}.dcm"
    image = sitk.ReadImage(file)
    expected = sitk.GetArrayFromImage(image)
    np.testing.assert_allclose(regeval.open_stack(file)[0], expected.T.squeeze())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MR_truncated", "truncated or damaged"),
        ("rtplan", "holds no image"),
        ("test-SR", "no image"),
    ],
)
def test_samples_that_are_no_image_say_what_they_are(name, message):
    with pytest.raises(InputError, match=f"{name}.dcm: .*{message}"):
        regeval.open_stack(SAMPLES / f"{name}.dcm")


@pytest.mark.parametrize("source", ["s", "s/*", "s/CT3.dcm", "as a shell expands it"])
def test_what_lies_beside_a_series_is_recorded_and_never_stands_for_it(source):
    first, *_ = write_series("s", VOLUME)
    Image.new("L", (9, 9)).save("s/preview.jpg")
    shutil.copy("s/CT0.dcm", "s/CT0 copy.dcm")
    for name in ("rtplan", "rtdose", "rtstruct", "SC_rgb_small_odd"):
        shutil.copy(SAMPLES / f"{name}.dcm", "s")
    write_series(
        "s",
        VOLUME[..., :1],
        np.eye(4),
        "scout",
        series=first.SeriesInstanceUID,
        ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"],
    )
    record = assert_opens_as(sorted(Path("s").iterdir()) if " " in source else source, VOLUME)
    assert len(record) == 7 - source.endswith(".dcm")
    assert "localiser" in record["s/scout0.dcm"] and "structure set" in record["s/rtstruct.dcm"]


@pytest.mark.parametrize("kept", [0, 100, 200, 700, -10])
def test_a_damaged_last_slice_is_named(kept):
    write_series("s", VOLUME)
    last = Path(f"s/CT{7 * (N - 1) % N}.dcm")
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{last}: .*truncated or damaged"):
        regeval.open_stack("s")
    for file in Path("s").iterdir():
        file.rename(file.with_suffix(""))
    with pytest.raises(
        (InputError, InputWarning), match=f"damaged.*{last.stem}|{last.stem}.*damaged"
    ):
        regeval.open_stack("s")
