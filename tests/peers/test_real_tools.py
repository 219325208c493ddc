"""Real files from real tools, and other packages' metrics. Run with `make test-peers`."""

import nibabel as nib
import numpy as np
import pytest
from helpers import FIELD_GRIDS, centred, group, oblique_affine, phantom, pulled, smooth_field

import regeval

GRIDS = [*FIELD_GRIDS, "2D"]


def pair(folder, grid):
    """A fixed image, and a deformed one on a grid of another shape, orientation and origin."""
    shape = (48, 44) if grid == "2D" else (32, 30, 26)
    if grid == "2D":
        affine = oblique_affine(angles=(0, 0, 20), origin=(-20, -30, 0))
        turn = [[1, -1], [0, 1]]
    else:
        affine, turn = centred(FIELD_GRIDS[grid], shape), [[1, -1], [2, 1], [0, 1]]
    image, _ = phantom(shape)
    nib.save(nib.Nifti1Image(image, affine), folder / "fixed.nii.gz")
    moved = np.pad(pulled(image, smooth_field(shape, 0.8, 5)), [(2, 3)] * len(shape))
    moving = nib.Nifti1Image(moved, affine)
    nib.save(
        moving if grid == "2D" else moving.as_reoriented(np.array(turn)), folder / "moving.nii.gz"
    )
    return str(folder / "fixed.nii.gz"), str(folder / "moving.nii.gz")


def assert_warps_alike(moving, fields, expected):
    found = regeval.warp(regeval.open_stack(moving), fields).values[0]
    assert np.abs(fields).max() > 1 and expected.max() > 50
    inner = (slice(2, -2),) * found.ndim
    np.testing.assert_allclose(found[inner], expected[inner], atol=0.05)


@pytest.mark.parametrize("grid", GRIDS)
def test_ants(tmp_path, grid):
    ants = pytest.importorskip("ants")
    fixed, moving = pair(tmp_path, grid)
    images = [ants.image_read(path) for path in (fixed, moving)]
    found = ants.registration(
        *images, "SyN", outprefix=str(tmp_path / "s1_"), reg_iterations=(10, 5)
    )
    expected = ants.apply_transforms(*images, found["fwdtransforms"]).numpy()
    fields = regeval.open_fields(tmp_path / "*Warp.nii.gz", "ants")
    assert_warps_alike(moving, fields, expected)
    forward, backward = (
        regeval.open_fields(tmp_path / f"s1_1{n}.nii.gz", affines=None)
        for n in ("Warp", "InverseWarp")
    )
    assert regeval.field_metrics(forward, inverse=backward).inverse_consistency < 0.1


@pytest.mark.parametrize("grid", GRIDS)
def test_ants_applies_our_fields(cli, tmp_path, grid):
    ants = pytest.importorskip("ants")
    fixed, moving = pair(tmp_path, grid)
    assert cli("register", fixed, moving, "--reference", "fixed", "--out", tmp_path / "out")[0] == 0
    field = str(tmp_path / "out/fields/moving.nii.gz")
    theirs = ants.apply_transforms(ants.image_read(fixed), ants.image_read(moving), [field])
    np.testing.assert_allclose(
        theirs.numpy(), nib.load(tmp_path / "out/images/moving.nii.gz").get_fdata(), atol=0.05
    )


def test_ants_applies_our_fields_to_coronal_slices(cli, tmp_path, real_data):
    ants = pytest.importorskip("ants")
    paths = sorted(real_data.glob("oasis-2d/*/slice_norm.nii.gz"))[:2]
    assert cli("register", *paths, "--reference", paths[0].parent.name, "--out", tmp_path)[0] == 0
    name = f"{paths[1].parent.name}.nii.gz"
    images = [ants.image_read(str(path)) for path in paths]
    theirs = ants.apply_transforms(*images, [str(tmp_path / "fields" / name)])
    np.testing.assert_allclose(
        theirs.numpy(), nib.load(tmp_path / "images" / name).get_fdata(), atol=1e-3
    )


@pytest.mark.parametrize("grid", GRIDS)
def test_elastix(tmp_path, grid):
    itk = pytest.importorskip("itk")
    fixed, moving = pair(tmp_path, grid)
    images = [itk.imread(path, itk.F) for path in (fixed, moving)]
    settings = itk.ParameterObject.New()
    for stage in ("affine", "bspline"):
        parameters = settings.GetDefaultParameterMap(stage, 1)
        parameters["MaximumNumberOfIterations"], parameters["FinalBSplineInterpolationOrder"] = (
            ["40"],
            ["1"],
        )
        settings.AddParameterMap(parameters)
    expected, transform = itk.elastix_registration_method(*images, parameter_object=settings)
    itk.transformix_deformation_field(images[1], transform, output_directory=str(tmp_path))
    (path,) = tmp_path.glob("deformationField.*")
    assert_warps_alike(moving, regeval.open_fields(path, "elastix"), np.asarray(expected).T)


@pytest.mark.parametrize("grid", FIELD_GRIDS)
@pytest.mark.parametrize("kind", ["relative", "absolute"])
def test_fsl(tmp_path, grid, kind):
    nonlinear = pytest.importorskip("fsl.transform.nonlinear")
    from fsl.data.image import Image
    from fsl.transform import fnirt

    fixed, moving = pair(tmp_path, grid)
    reference, source = Image(fixed), Image(moving)
    in_world = nonlinear.DeformationField(
        smooth_field(reference.shape, 1.5, 5),
        source,
        reference,
        header=reference.header,
        srcSpace="world",
        refSpace="world",
        defType="relative",
    )
    as_fnirt = fnirt.toFnirt(in_world)
    vectors = (
        as_fnirt.data
        if as_fnirt.deformationType == kind
        else nonlinear.convertDeformationType(as_fnirt, kind)
    )
    Image(vectors, header=as_fnirt.header).save(str(tmp_path / "warp.nii.gz"))
    read = fnirt.readFnirt(str(tmp_path / "warp.nii.gz"), source, reference, kind)
    expected = nonlinear.applyDeformation(source, read, order=1, mode="nearest")
    convention = "fsl" if kind == "relative" else "fsl-absolute"
    assert_warps_alike(moving, regeval.open_fields(tmp_path / "warp.nii.gz", convention), expected)


def metrics_in_millimetres(labels, spacing):
    stack = regeval.open_labels(labels).assign_attrs(
        affine=np.diag([*spacing, 1]).ravel(), placed=1
    )
    return regeval.label_metrics(stack[1:], stack[0]).isel(subject=0, label=-1)


def test_medpy():
    medpy = pytest.importorskip("medpy.metric.binary")
    (_, labels), spacing = group(2, (24, 20, 16)), (1, 1.5, 2)
    ours, (b, a) = metrics_in_millimetres(labels, spacing), labels == 3
    expected = {
        "volume_dice": medpy.dc(a, b),
        "volume_jaccard": medpy.jc(a, b),
        "volume_target_overlap": medpy.recall(a, b),
        "boundary_hausdorff": medpy.hd(a, b, spacing),
        "hd95_pooled": medpy.hd95(a, b, spacing),
        "boundary_average_hausdorff": (medpy.asd(a, b, spacing) + medpy.asd(b, a, spacing)) / 2,
    }
    assert {name: float(ours[name]) for name in expected} == pytest.approx(expected)


def test_surface_distance_where_the_definitions_agree():
    """It measures between voxel corners, weighted by area; for a shifted box that is the same."""
    peer = pytest.importorskip("surface_distance")
    box, spacing = np.pad(np.ones((10, 12, 8), bool), 5), (1, 1.5, 5)
    moved = np.roll(box, (2, 1), axis=(0, 2))
    ours = metrics_in_millimetres(np.array([box, moved]), spacing)
    theirs = peer.compute_surface_distances(box, moved, spacing)
    assert float(ours.boundary_hausdorff) == pytest.approx(
        peer.compute_robust_hausdorff(theirs, 100)
    )
    assert float(ours.volume_dice) == pytest.approx(peer.compute_dice_coefficient(box, moved))
