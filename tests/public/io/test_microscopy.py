"""What pictures and segmentations say of themselves: axes, sizes, names and orientation."""

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from helpers import smooth_noise
from PIL import Image, ImageOps

import regeval

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

PLANES = np.random.default_rng(0).integers(0, 999, (2, 3, 4, 10, 12), np.uint16)
PICTURE = np.uint8(np.clip(128 + 40 * smooth_noise((48, 60), 2), 0, 255))


def voxel_size(stack):
    return np.linalg.norm(regeval.affine_of(stack)[:3, :3], axis=0)


@pytest.mark.parametrize("axes", ["TCZYX", "ZCTYX", "CZTYX"])
def test_an_ome_tiff_is_read_by_its_axes_channels_and_sizes(axes, tmp_path):
    file = tmp_path / "cells.ome.tif"
    sizes = {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.25}
    about = {"axes": axes, "Channel": {"Name": ["DAPI", "GFP", "actin"]}, "PhysicalSizeZ": 2}
    stored = PLANES.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite(file, stored, photometric="minisblack", metadata=about | sizes)
    with pytest.raises(regeval.InputError, match=r"3 channels \(DAPI, GFP, actin\)"):
        regeval.open_stack(file)
    for selector in ("gfp", "1"):
        stack = regeval.open_stack(f"{file}:{selector}")
        assert np.array_equal(stack, PLANES[:, 1].transpose(0, 2, 3, 1))
    assert voxel_size(stack) == pytest.approx([0.25e-3, 0.5e-3, 2e-3])


def test_a_printers_resolution_is_no_pixel_size(tmp_path):
    for unit in ("inch", "centimeter"):
        tifffile.imwrite(tmp_path / "scan.tif", PICTURE, resolution=(72, 72), resolutionunit=unit)
        assert voxel_size(regeval.open_stack(tmp_path / "scan.tif"))[0] == 1


@pytest.mark.parametrize("is_bigwarp", [False, True])
def test_landmarks_in_microns_give_the_error_of_a_matrix(is_bigwarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scale = {"imagej": True, "resolution": (2, 4), "metadata": {"unit": "micron"}}
    tifffile.imwrite("fixed.tif", PICTURE, **scale)
    tifffile.imwrite("moving.tif", np.roll(PICTURE, (3, -4), (0, 1)), **scale)
    fixed = np.array([[30, 25], [50, 40], [45, 20]]) * [0.5, 0.25]
    moving = fixed + np.array([-2, 0.75])
    for name, points in {"fixed": fixed, "moving": moving}.items():
        rows = [f"{x},{y}" for x, y in points]
        if is_bigwarp:
            both = enumerate(np.hstack([moving, fixed]))
            rows = [",".join(f'"{cell}"' for cell in (f"Pt-{i}", "true", *row)) for i, row in both]
            rows.append('"Pt-3","false","1.0","1.0","9.0","9.0"')
        header = [] if is_bigwarp else ["x (um),y (um)"]
        (tmp_path / f"{name}.csv").write_text("\n".join(header + rows))
    matrices = {
        "exact": np.array([[1, 0, 4], [0, 1, -3]]),
        "off": np.array([[1, 0, 6], [0, 1, -3]]),
    }
    points = {"fixed_landmarks": "fixed.csv", "moving_landmarks": "moving.csv"}
    result = regeval.compare_pairs(
        "fixed.tif", "moving.tif", matrices, convention="opencv", **points
    )
    assert result.landmark_error.values.ravel() == pytest.approx([0, 1e-3], abs=1e-8)
    assert result.error.values.ravel() == pytest.approx([0, 1e-3], abs=2e-4)
    if not is_bigwarp:
        tifffile.imwrite("fixed.tif", PICTURE)
        with pytest.raises(regeval.InputError, match="states no pixel size"):
            regeval.compare_pairs(
                "fixed.tif", "moving.tif", matrices, convention="opencv", **points
            )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_opencvs_matrix_is_of_the_upright_photograph(orientation, tmp_path):
    tags = Image.Exif()
    tags[0x0112] = orientation
    Image.fromarray(PICTURE).save(tmp_path / "moving.png", exif=tags)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "moving.png")))
    Image.fromarray(upright[2:, 5:]).save(tmp_path / "fixed.png")
    np.savetxt(tmp_path / "H.txt", [[1, 0, -5], [0, 1, -2]])
    field = regeval.open_fields(tmp_path / "H.txt", "opencv", reference=tmp_path / "fixed.png")
    warped = regeval.warp(tmp_path / "moving.png", field, interpolation="linear")
    assert np.allclose(warped[0], upright[2:, 5:], atol=0.01)


def test_a_cropped_segmentation_is_laid_on_the_grid_that_it_names(tmp_path):
    layers = np.zeros((3, 4, 5, 2), np.uint8)
    layers[..., 0] = 1
    layers[1, 1, 1, 1] = 1
    image = sitk.GetImageFromArray(layers, isVector=True)
    image.SetOrigin((2, 3, 4))
    geometry = ";".join(map(str, [*np.diag([-1, -1, 1, 1]).ravel(), 0, 9, 0, 9, 0, 9]))
    entries = {"Segmentation_ConversionParameters": f"Reference image geometry|{geometry};|Text"}
    for index, name in enumerate(["Liver, whole", "Tumour"]):
        entries |= {f"Segment{index}_Name": name, f"Segment{index}_Layer": str(index)}
    for key, text in entries.items():
        image.SetMetaData(key, text)
    sitk.WriteImage(image, tmp_path / "a.seg.nrrd")
    labels = regeval.open_labels(tmp_path / "a.seg.nrrd").values[0]
    assert labels.shape == (10, 10, 10) and np.argwhere(labels == 2).tolist() == [[3, 4, 5]]
    assert regeval.open_labels(f"{tmp_path}/a.seg.nrrd:Liver, whole").sum() == 60
