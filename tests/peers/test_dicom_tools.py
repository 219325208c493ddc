"""DICOM as dcm2niix reads it, and as plastimatch writes and reads it."""

import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from dicom_files import SHAPE, write_enhanced, write_series
from helpers import oblique_affine, phantom, smooth_field

import regeval

VOLUME = np.random.default_rng(0).integers(1, 900, SHAPE)
AXIAL = oblique_affine((-1.5, -1.2, 3), (0, 0, 0))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    program, *words = line.split()
    found = shutil.which(program, path=Path(sys.executable).parent)
    subprocess.run([found, *words], check=True, capture_output=True, timeout=300)


def a_mosaic():
    packed = Path(nib.__file__).parent / "nicom" / "tests" / "data" / "siemens_dwi_0.dcm.gz"
    Path("s").mkdir()
    Path("s/a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    dataset = pydicom.dcmread("s/a.dcm")
    dataset.PixelData = np.random.default_rng(0).integers(0, 999, (896, 896), "u2").tobytes()
    dataset.save_as("s/a.dcm")


def a_real_enhanced_file():
    packed = Path(nib.__file__).parent / "nicom" / "tests" / "data" / "philips_mprage.dcm.gz"
    Path("s").mkdir()
    Path("s/a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    dataset = pydicom.dcmread("s/a.dcm")
    dataset.PixelData = np.random.default_rng(0).integers(0, 999, (176, 256, 256), "u2").tobytes()
    dataset.save_as("s/a.dcm")


def an_oblique_series():
    write_series("s", VOLUME)


def interleaved_frames():
    write_enhanced("s/a.dcm", VOLUME, [*range(1, 10, 2), *range(0, 10, 2)], [2] * 10)


@pytest.mark.parametrize(
    "write", [an_oblique_series, interleaved_frames, a_mosaic, a_real_enhanced_file]
)
def test_images_are_read_as_by_dcm2niix(write):
    write()
    run("dcm2niix -b n -p n -f converted -o . s")
    both = regeval.open_stack({"ours": "s", "theirs": "converted.nii"}).values
    np.testing.assert_allclose(both[0], both[1], rtol=1e-5, atol=1e-3)


def save(path, values, affine=AXIAL):
    Path(path).parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(values, affine), path)


def test_structures_that_plastimatch_writes_are_read_as_it_reads_them():
    image, head = phantom((40, 44, 20))
    masks = {"head": head, "bright": head & (image > 105)}
    save("ct.nii", np.int16(image))
    for name, inside in masks.items():
        save(f"masks/{name}.nii", np.uint8(inside))
    run("plastimatch convert --input ct.nii --input-prefix masks --output-dicom rt")
    run("plastimatch convert --input rt --output-prefix back --prefix-format nrrd --xor-contours")
    ours = regeval.open_labels("rt", fuzzy=True)
    for name, inside in masks.items():
        theirs = regeval.open_labels(f"back/{name}.nrrd")
        np.testing.assert_array_equal(ours.sel(label=name), theirs)
        np.testing.assert_array_equal(ours.sel(label=name)[0], inside)
    np.testing.assert_array_equal(regeval.open_stack("rt")[0], np.int16(image))


@pytest.mark.parametrize("kind", ["rigid", "deformable"])
def test_registrations_that_plastimatch_writes_move_points_as_their_sources_do(kind):
    save("ct.nii", np.int16(VOLUME))
    source = "rigid.tfm" if kind == "rigid" else "field.mha"
    if kind == "rigid":
        turn = sitk.Euler3DTransform([1, 2, 3], 0.1, -0.05, 0.2, [3, -2, 1])
        sitk.WriteTransform(sitk.AffineTransform(turn.GetMatrix(), [3, -2, 1], [1, 2, 3]), source)
    else:
        field = sitk.GetImageFromArray(
            smooth_field(SHAPE, 2, 4).transpose(2, 1, 0, 3), isVector=True
        )
        field.CopyInformation(sitk.ReadImage("ct.nii"))
        sitk.WriteImage(field, source)
    images = "--fixed-image ct.nii --moving-image ct.nii"
    run(f"plastimatch xf-convert --input {source} {images} --output-dicom reg")
    found, expected = (regeval.open_fields(one, reference="ct.nii") for one in ("reg", source))
    np.testing.assert_allclose(found, expected, atol=1e-3)
