"""Files as people save them give the clean result, or an error that names file and cause."""

import gzip

import dask
import imagecodecs
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import xarray as xr
from helpers import group, oblique_affine, save_group
from PIL import Image

import regeval
from regeval import InputError, InputWarning, affine_of, open_labels, open_stack

IMAGES, LABELS = group()
SLICES, SLICE_LABELS = group(4, (14, 11))
AFFINE = oblique_affine()


def nifti(array, affine=AFFINE, kind=nib.Nifti1Image):
    return kind(array, affine)


def reoriented(array):
    return nifti(array).as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))


def scaled(array):
    image = nifti(((array - 10) * 4).astype(np.int16))
    image.header.set_slope_inter(0.25, 10)
    return image


def big_endian(array):
    return nib.Nifti1Image(
        array.astype(">i2"), AFFINE, nib.Nifti1Header(endianness=">"), dtype=">i2"
    )


def in_microns(array):
    image = nifti(array, np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE)
    image.header.set_xyzt_units("micron")
    return image


@pytest.mark.parametrize(
    "name, make",
    [
        ("a.nii", reoriented),
        ("a.nii", lambda a: nifti(a, AFFINE.round(3))),
        ("a.nii", lambda a: nifti(a[..., None, None])),
        ("a.nii", lambda a: nifti(a.astype(np.uint8))),
        ("a.nii", scaled),
        ("a.nii", big_endian),
        ("a.nii", in_microns),
        ("a.nii.gz", lambda a: nifti(a, kind=nib.Nifti2Image)),
        ("a.mgz", lambda a: nifti(a.astype(np.float32), kind=nib.MGHImage)),
        ("a.mgh", lambda a: nifti(a.astype(np.int16), kind=nib.MGHImage)),
        ("a.img", lambda a: nifti(a, kind=nib.Nifti1Pair)),
        ("a.img", lambda a: nifti(a, kind=nib.Spm2AnalyzeImage)),
    ],
)
@pytest.mark.parametrize("upper", [False, True])
def test_one_volume_saved_another_way(tmp_path, name, make, upper):
    save_group(tmp_path, IMAGES[:4], name="{}.nii")
    nib.save(make(IMAGES[4]), tmp_path / name)
    for path in list(tmp_path.glob("a.*")) if upper else []:
        path.rename(path.with_name(path.name.upper()))
    stack = open_stack(tmp_path)
    np.testing.assert_array_equal(stack, IMAGES)
    np.testing.assert_allclose(affine_of(stack), AFFINE, atol=1e-5)


@pytest.mark.parametrize("extension", ["nrrd", "nhdr", "mha", "mhd", "NRRD", "MHA"])
def test_itk_formats_lie_where_nifti_does(tmp_path, extension):
    paths = save_group(tmp_path / "é ü", IMAGES)
    other = paths[2].with_name(f"sub-03.{extension.lower()}")
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(paths[2]), "PIL"), other, True)
    other.rename(other.with_suffix(f".{extension}"))
    paths[2].unlink()
    np.testing.assert_array_equal(open_stack(other.parent), IMAGES)


def shuffled_palette(array, path):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[array])
    picture.putpalette(np.repeat(order, 3).tolist())
    picture.save(path)


@pytest.mark.parametrize(
    "extension, write",
    [
        ("png", lambda a, p: Image.fromarray(a).save(p)),
        ("PNG", lambda a, p: Image.fromarray(a).convert("RGBA").save(p)),
        ("png", lambda a, p: Image.fromarray(a).convert("LA").save(p)),
        ("png", lambda a, p: Image.fromarray(a.astype(np.uint16)).save(p)),
        (
            "png",
            lambda a, p: p.write_bytes(imagecodecs.png_encode(np.dstack([a] * 3).astype("u2"))),
        ),
        ("png", shuffled_palette),
        ("tif", shuffled_palette),
        ("tif", lambda a, p: Image.fromarray(a).convert("RGB").save(p, compression="tiff_lzw")),
        ("TIFF", lambda a, p: tifffile.imwrite(p, a.astype(">f8"))),
        ("npy", lambda a, p: np.save(p, np.asfortranarray(a.astype(">i2")))),
    ],
)
def test_grey_pictures_in_any_mode(tmp_path, extension, write):
    for index, array in enumerate(SLICES.astype(np.uint8)):
        write(array, tmp_path / f"s{index}.{extension}")
    np.testing.assert_array_equal(open_stack(tmp_path), SLICES)
    np.testing.assert_array_equal(open_labels(tmp_path), SLICES)


def test_jpeg_tiff_pages_and_coloured_label_palettes(tmp_path):
    Image.fromarray(SLICES[0].astype(np.uint8)).convert("RGB").save(tmp_path / "a.jpg", quality=100)
    np.testing.assert_allclose(open_stack(tmp_path / "a.jpg")[0], SLICES[0], atol=2)
    for page in np.moveaxis(IMAGES[0], -1, 0):
        tifffile.imwrite(tmp_path / "b.tif", page, append=True)
    np.testing.assert_array_equal(open_stack(tmp_path / "b.tif")[0], IMAGES[0])
    picture = Image.fromarray(SLICE_LABELS[0])
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 9, 9, 200])
    picture.save(tmp_path / "c.png")
    np.testing.assert_array_equal(open_labels(tmp_path / "c.png")[0], SLICE_LABELS[0])
    with pytest.raises(InputError, match=r"c\.png.*colour"):
        open_stack(tmp_path / "c.png").compute()


def test_a_slice_is_2d_wherever_its_thin_axis_stands(tmp_path):
    paths = save_group(tmp_path, SLICES[..., None])
    nib.save(reoriented(SLICES[2][..., None]), paths[2])
    stack = open_stack(tmp_path)
    assert stack.dims == ("subject", "x", "y")
    np.testing.assert_array_equal(stack, SLICES)


def test_fuzzy_label_files(tmp_path):
    save_group(tmp_path, (LABELS[..., None] == [1, 2, 3]).astype(np.float32))
    result = regeval.generalised_overlap(open_labels(tmp_path, fuzzy=True))
    assert float(result.value) == pytest.approx(float(regeval.generalised_overlap(LABELS).value))


def test_awkward_paths_and_stray_files(tmp_path):
    folder = tmp_path / "José's [final] (2) {x}"
    save_group(folder, IMAGES, name="scan [v1] {}.nii")
    for stray in ("notes.txt", ".DS_Store", "._scan [v1] 1.nii", "scan.json"):
        (folder / stray).write_text("not an image")
    for source in (folder, folder / "*", folder / "scan [v1] *.nii", tmp_path / "*" / "*.nii"):
        np.testing.assert_array_equal(open_stack(source), IMAGES)


def test_labels_a_little_off_are_rounded_and_interpolated_ones_refused(tmp_path):
    jitter = np.random.default_rng(0).uniform(-0.05, 0.05, LABELS.shape)
    paths = save_group(tmp_path, LABELS * 1000.0 + jitter)
    np.testing.assert_array_equal(open_labels(tmp_path), LABELS * 1000.0)
    nib.save(nifti(LABELS[1] / 2), paths[1])
    with pytest.raises(InputError, match=r"sub-02.*interpolated"):
        open_labels(tmp_path).compute()


def test_opening_is_lazy_and_scoring_reads_each_file_once(tmp_path, reads):
    paths = save_group(tmp_path, IMAGES)
    stack = open_stack(tmp_path).isel(x=slice(2, None))
    regeval.warp(stack, np.zeros((*stack.shape, 3)))
    assert dask.is_dask_collection(stack) and not reads
    regeval.specificity(stack.chunk({"x": 3}))
    assert reads == {path.name: 1 for path in paths}


def test_nan_voxels_in_files_are_left_out_where_they_are(tmp_path):
    holed = IMAGES.copy()
    holed[1, 9:, :4] = np.nan
    save_group(tmp_path, holed)
    mask = IMAGES[0] > 100
    with pytest.warns(InputWarning, match="sub-02"):
        model = regeval.TextureModel(open_stack(tmp_path), mask)
    np.testing.assert_array_equal(model.voxels, mask & np.isfinite(holed[1]))
    np.testing.assert_allclose(
        model.variances, regeval.TextureModel(IMAGES, model.voxels).variances
    )


def test_the_affine_follows_selection_and_saving(tmp_path):
    (path,) = save_group(tmp_path, IMAGES[:1])
    cut = open_stack(path).isel(x=slice(2, None, 3), y=slice(None, None, -1))
    cut.to_netcdf(tmp_path / "cut.nc")
    last = IMAGES.shape[2] - 1  # older nibabel takes an open start for 0, even backwards
    expected = nib.load(path).slicer[2::3, last::-1].affine
    for stack in (cut, xr.load_dataarray(tmp_path / "cut.nc"), cut * 2):
        np.testing.assert_allclose(affine_of(stack), expected, atol=1e-5)
    np.testing.assert_allclose(
        affine_of(open_stack(path).isel(y=4)) @ [1, 2, 0, 1], AFFINE @ [1, 4, 2, 1], atol=1e-5
    )


@pytest.mark.parametrize("odd", [0, 3])
@pytest.mark.parametrize(
    "image",
    [
        nifti(IMAGES[0, 1:]),
        nifti(IMAGES[0], oblique_affine(origin=(-11.3, 8.4, 4.2))),
        nifti(IMAGES[0], oblique_affine(angles=(10, -15, 21))),
        nifti(IMAGES[0], AFFINE @ np.diag([-1, 1, 1, 1])),
    ],
)
def test_a_different_grid_is_blamed_on_the_odd_file(tmp_path, image, odd):
    paths = save_group(tmp_path, IMAGES)
    nib.save(image, paths[odd])
    with pytest.raises(InputError, match=f"{paths[odd].name} is on a different grid"):
        open_stack(tmp_path)


@pytest.mark.parametrize(
    "extension",
    ["nii", "nii.gz", "nrrd", "mha", "zip.mha", "zip.nrrd", "png", "jpg", "tif", "npy", "mgz"],
)
@pytest.mark.parametrize("kept", [0, 0.01, 0.7, 0.97])
def test_a_truncated_file_is_named(tmp_path, extension, kept):
    path = tmp_path / f"cut.{extension}"
    array = np.random.default_rng(0).integers(255, size=(60, 50), dtype=np.uint8)
    if extension == "npy":
        np.save(path, array)
    elif extension == "mgz":
        nib.save(nib.MGHImage(array[..., None], AFFINE), path)
    else:
        sitk.WriteImage(sitk.GetImageFromArray(array), path, "zip" in extension)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"cut\.{extension}.*truncated"):
        open_stack(path).compute()


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path):
    header = nifti(IMAGES[0]).header
    header.set_data_shape((30000, 30000, 30000))
    (tmp_path / "huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(InputError, match=r"huge.*limit of 1,000,000,000"):
        open_stack(tmp_path)


def test_groups_that_cannot_be_scored(tmp_path):
    paths = save_group(tmp_path, IMAGES)
    with pytest.raises(InputError, match=r"nothing\*: no file matches"):
        open_stack(tmp_path / "nothing*")
    with pytest.raises(InputError, match=r"three images.*sub-01.*sub-02"):
        regeval.specificity(open_stack(paths[:2]))
    nib.save(nifti(np.full(IMAGES.shape[1:], 0.1)), paths[2])
    with pytest.raises(InputError, match=r"sub-03.*constant"):
        regeval.specificity(open_stack(paths))


def test_a_qform_that_contradicts_the_sform_is_warned_of(tmp_path):
    image = nifti(IMAGES[0])
    image.set_qform(AFFINE @ np.diag([-1, 1, 1, 1]), 1, update_affine=False)
    nib.save(image, tmp_path / "a.nii")
    with pytest.warns(InputWarning, match=r"a\.nii.*qform"):
        np.testing.assert_allclose(affine_of(open_stack(tmp_path)), AFFINE, atol=1e-5)
