"""Decoding frames, against SimpleITK."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from regeval.io.dicom.files import dataset_of
from regeval.io.dicom.volumes import stored_frames

SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


each_sample = pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small_implicit", "MR_small_bigendian", "MR_small_RLE", "JPEG2000"),
        *("MR_small_jpeg_ls_lossless", "MR_small_padded", "image_dfl", "JPGExtended", "rtdose"),
    ],
)


@each_sample
def test_the_frames_of_an_enhanced_file_are_decoded_as_in_simpleitk(name):
    file = SAMPLES / f"{name}.dcm"
    expected = sitk.GetArrayFromImage(sitk.ReadImage(file))
    with dataset_of(file) as dataset:
        slope = float(dataset.get("RescaleSlope", 1))
        found = stored_frames(dataset) * slope + float(dataset.get("RescaleIntercept", 0))
    np.testing.assert_allclose(found, expected, atol=1 if name == "JPGExtended" else 1e-6)
