"""Real ANTsPy and PyTorch objects, against what those libraries make of them."""

import ants
import itk
import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import oblique_affine, phantom, pulled, smooth_field

import regeval

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")


def pair_of(shape):
    fixed = phantom(shape)[0]
    return fixed, pulled(fixed, smooth_field(shape, 1, 6) + 1)


@pytest.fixture(scope="module", params=[(56, 60), (30, 34, 28)], ids=["2D", "3D"])
def registered(request, tmp_path_factory):
    """Images on unlike grids, and ANTs' registration of them."""
    shape = request.param
    folder = tmp_path_factory.mktemp("ants")
    fixed, moving = pair_of(shape)
    affine = oblique_affine(angles=(10, -15, 20) if len(shape) == 3 else (0, 0, 20))
    nib.save(nib.Nifti1Image(fixed, affine), folder / "fixed.nii.gz")
    flipped = nib.Nifti1Image(moving, affine).slicer[::-1, 2:]
    nib.save(flipped, folder / "moving.nii.gz")
    images = [ants.image_read(str(folder / f"{name}.nii.gz")) for name in ("fixed", "moving")]
    return *images, ants.registration(*images, "SyN", outprefix=str(folder / "pair_"))


def test_an_antspy_image_lies_where_its_file_does(registered, tmp_path):
    _, moving, _ = registered
    ants.image_write(moving, str(tmp_path / "moving.nii.gz"))
    from_file = regeval.open_stack(tmp_path / "moving.nii.gz")
    np.testing.assert_array_equal(regeval.open_stack(moving), from_file)
    np.testing.assert_allclose(
        regeval.affine_of(moving)[:, [0, 1, 3]],
        regeval.affine_of(from_file)[:, [0, 1, 3]],
        atol=1e-4,
    )


def test_antspys_result_gives_its_own_warped_image_in_every_form(registered, tmp_path):
    fixed, moving, found = registered
    warp, affine = found["fwdtransforms"]
    whole = ants.apply_transforms(fixed, moving, [warp, affine], compose=str(tmp_path / "whole"))
    forms = {
        "paths": found["fwdtransforms"],
        "image and path": [[ants.image_read(warp), affine]],
        "image": ants.image_read(whole),
        "array": ants.image_read(whole).numpy(),
    }
    warped = dict.fromkeys(forms, found["warpedmovout"])
    convention = dict.fromkeys(forms, "ants")
    result = regeval.compare_pairs(
        found["warpedmovout"], moving, forms, convention=convention, warped=warped
    )
    assert (result.correlation > 0.995).all()
    assert not [line for line in result.warning.values if "misread" in line]


def test_a_group_of_antspy_images_with_the_lists_that_antspy_returns(registered):
    fixed, moving, found = registered
    images = [moving, 2 * moving, moving + 5]
    warped = regeval.warp(images, [found["fwdtransforms"]] * 3, fill=0)
    assert (
        np.corrcoef(warped.values[1].ravel(), found["warpedmovout"].numpy().ravel())[0, 1] > 0.995
    )
    result = regeval.compare(images, fields={"ants": [found["fwdtransforms"]] * 3}, template=fixed)
    assert not result.off_template.item()


@pytest.mark.parametrize("at_corners", [False, True])
@pytest.mark.parametrize("shape", [(48, 40), (24, 28, 20)], ids=["2D", "3D"])
def test_a_networks_tensors_give_what_grid_sample_does(shape, at_corners):
    ndim = len(shape)
    moving = torch.from_numpy(np.stack(pair_of(shape)))[:, None]
    matrices = torch.eye(ndim, ndim + 1).repeat(2, 1, 1) * 0.9 + 0.03 * torch.ones(
        2, ndim, ndim + 1
    )
    sizes = [2, 1, *(size - 4 for size in shape)]
    grid = torch.nn.functional.affine_grid(
        matrices.requires_grad_(), sizes, align_corners=at_corners
    )
    fixed = torch.nn.functional.grid_sample(moving, grid, align_corners=at_corners)
    convention = "grid-sample-corners" if at_corners else "grid-sample"
    result = regeval.compare_pairs(fixed, moving, {"net": grid}, convention=convention)
    assert (result.correlation > 0.9999).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_flow_with_its_components_first_is_in_voxels(dtype):
    image = torch.from_numpy(phantom((40, 36))[0]).round().to(dtype)[None, None]
    flow = torch.tensor([2.0, -1.0], dtype=dtype).reshape(1, 2, 1, 1).expand(1, 2, 40, 36)
    expected = torch.roll(image, (-2, 1), (2, 3))[:, 0].float()
    np.testing.assert_allclose(
        regeval.warp(image, flow)[:, :-2, 1:], expected[:, :-2, 1:], atol=1e-4
    )


def test_what_would_lose_its_geometry_is_refused_by_name():
    image = phantom((40, 36))[0]
    with pytest.raises(regeval.InputError, match=r"of type itk\..*Give"):
        regeval.open_stack(itk.image_from_array(image))
    with pytest.raises(regeval.InputError, match=r"of type ants\..*ANTsTransform"):
        regeval.warp(image[None], ants.create_ants_transform(dimension=2))
