"""Each tool registers a pair and names its own files; regeval must resample as the tool does.

Run with `make test-peers`.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from helpers import FIELD_GRIDS, centred, oblique_affine, phantom, pulled, smooth_field

import regeval
from regeval import open_fields

GRIDS = [*FIELD_GRIDS, "2D"]


def pair(folder, grid):
    """A fixed image, and a deformed and turned one on a grid of another shape and order."""
    shape = (48, 44) if grid == "2D" else (32, 30, 26)
    if grid == "2D":
        affine = oblique_affine(angles=(0, 0, 20), origin=(-20, -30, 0))
        pose = oblique_affine((1, 1, 1), (0, 0, 5), (3, -2, 0))
    else:
        affine = centred(FIELD_GRIDS[grid], shape)
        pose = oblique_affine((1, 1, 1), (4, -3, 5), (3, -2, 2))
    image, _ = phantom(shape)
    moved = np.pad(pulled(image, smooth_field(shape, 0.8, 5)), [(2, 3)] * len(shape))
    moving = nib.Nifti1Image(moved, pose @ affine)
    if grid != "2D":
        moving = moving.as_reoriented(np.array([[1, -1], [2, 1], [0, 1]]))
    (folder / "images").mkdir()
    (folder / "out").mkdir()
    paths = str(folder / "images/fixed.nii.gz"), str(folder / "images/moving.nii.gz")
    nib.save(nib.Nifti1Image(image, affine), paths[0])
    nib.save(moving, paths[1])
    return paths


def assert_warps_alike(moving, fields, expected, tolerance=0.05):
    """The images run from 0 to about 100. Tools differ in what they do at an image's very edge."""
    if isinstance(expected, Path | str):
        expected = nib.load(expected).get_fdata()
    found = regeval.warp(regeval.open_stack(moving), fields).values[0]
    assert np.nanmax(np.abs(fields)) > 1 and expected.max() > 50
    inner = (slice(2, -2),) * found.ndim
    np.testing.assert_allclose(found[inner], expected.squeeze()[inner], atol=tolerance)


def run(program, *words):
    found = shutil.which(program) or shutil.which(program, path=Path(sys.executable).parent)
    if found is None:
        pytest.skip(f"{program} is not installed")
    subprocess.run([found, *map(str, words)], check=True, capture_output=True, timeout=300)


def by_ants(folder, fixed, moving, kind="SyN", **settings):
    ants = pytest.importorskip("ants")
    images = [ants.image_read(path) for path in (fixed, moving)]
    return ants.registration(*images, kind, outprefix=str(folder / "out/s1_"), **settings)


@pytest.mark.parametrize("grid", GRIDS)
def test_ants_and_its_inverse(cli, tmp_path, grid):
    fixed, moving = pair(tmp_path, grid)
    found = by_ants(tmp_path, fixed, moving)
    out = tmp_path / "out"
    assert_warps_alike(moving, open_fields(out), found["warpedmovout"].numpy())
    back = open_fields(out, reference=moving, invert=True)
    assert_warps_alike(fixed, back, found["warpedfixout"].numpy())
    forward, backward = (open_fields(out / f"s1_1{n}.nii.gz") for n in ("Warp", "InverseWarp"))
    assert regeval.field_metrics(forward, inverse=backward).inverse_consistency < 0.1
    assert cli("metrics", "--fields", out, "--inverse", out, "--out", tmp_path / "table")[0] == 0
    assert regeval.open_results(tmp_path / "table").inverse_consistency < 0.1


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("kind", "as_one"), [("Affine", False), ("Affine", True), ("SyN", True)])
def test_ants_affines_and_composites(tmp_path, grid, kind, as_one):
    fixed, moving = pair(tmp_path, grid)
    found = by_ants(tmp_path, fixed, moving, kind, write_composite_transform=as_one)
    fields = open_fields(tmp_path / "out", reference=fixed if kind == "Affine" else None)
    assert_warps_alike(moving, fields, found["warpedmovout"].numpy())
    back = open_fields(tmp_path / "out", reference=moving, invert=True)
    assert_warps_alike(fixed, back, found["warpedfixout"].numpy())


@pytest.mark.parametrize("grid", GRIDS)
def test_ants_applies_our_fields(cli, tmp_path, grid):
    ants = pytest.importorskip("ants")
    fixed, moving = pair(tmp_path, grid)
    assert (
        cli("register", fixed, moving, "--reference", "fixed", "--out", tmp_path / "ours")[0] == 0
    )
    field = str(tmp_path / "ours/fields/moving.nii.gz")
    theirs = ants.apply_transforms(ants.image_read(fixed), ants.image_read(moving), [field])
    np.testing.assert_allclose(
        theirs.numpy(), nib.load(tmp_path / "ours/images/moving.nii.gz").get_fdata(), atol=0.05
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
@pytest.mark.parametrize("stages", [("translation", "rigid"), ("rigid", "affine", "bspline")])
def test_elastix(tmp_path, grid, stages):
    itk = pytest.importorskip("itk")
    fixed, moving = pair(tmp_path, grid)
    images = [itk.imread(path, itk.F) for path in (fixed, moving)]
    settings = itk.ParameterObject.New()
    for stage in stages:
        parameters = settings.GetDefaultParameterMap(stage, 1)
        parameters["MaximumNumberOfIterations"] = ["40"]
        parameters["FinalBSplineInterpolationOrder"] = ["1"]
        settings.AddParameterMap(parameters)
    warped, transform = itk.elastix_registration_method(
        *images, parameter_object=settings, output_directory=str(tmp_path / "out")
    )
    expected = np.asarray(warped).T
    # Its files name each other by the folder that they were written to.
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    assert_warps_alike(moving, open_fields(moved, "elastix"), expected)
    itk.transformix_deformation_field(images[1], transform, output_directory=str(tmp_path))
    (path,) = tmp_path.glob("deformationField.*")
    assert_warps_alike(moving, open_fields(path, "elastix"), expected)


@pytest.mark.parametrize("grid", GRIDS)
def test_greedy(tmp_path, grid, monkeypatch):
    greedy = pytest.importorskip("picsl_greedy")
    fixed, moving = pair(tmp_path, grid)
    monkeypatch.chdir(tmp_path)
    tool = greedy.Greedy2D() if grid == "2D" else greedy.Greedy3D()
    # This build reads and writes no image files, only its matrices.
    images = {"fixed": sitk.ReadImage(fixed), "moving": sitk.ReadImage(moving)}
    tool.execute("-V 0 -a -i fixed moving -ia-image-centers -n 30x10 -o out/affine.mat", **images)
    tool.execute("-V 0 -i fixed moving -it out/affine.mat -n 30x10 -o warp", warp=None)
    tool.execute("-V 0 -rf fixed -rm moving linear -r out/affine.mat", linear=None)
    command = "-V 0 -rf fixed -rm moving both -rc whole -r warp out/affine.mat"
    tool.execute(command, both=None, whole=None)
    for name in ("out/warp", "linear", "both", "whole"):
        sitk.WriteImage(tool[name.removeprefix("out/")], f"{name}.nii.gz")
    linear = open_fields("out/affine.mat", "greedy", reference=fixed)
    assert_warps_alike(moving, linear, "linear.nii.gz")
    both = open_fields("out/warp.nii.gz", "greedy", affines="out/affine.mat")
    assert_warps_alike(moving, both, "both.nii.gz")
    assert_warps_alike(moving, open_fields("whole.nii.gz", "greedy"), "both.nii.gz")
    with pytest.warns(regeval.InputWarning, match="affine.mat lies beside"):
        open_fields("out", "greedy")


@pytest.mark.parametrize("grid", FIELD_GRIDS)
def test_mrtrix(tmp_path, grid, monkeypatch):
    fixed, moving = pair(tmp_path, grid)
    monkeypatch.chdir(tmp_path)
    run("mrregister", moving, fixed, "-affine", "affine.txt", "-nl_warp", "warp.nii", "back.nii")
    plainly = ["-interp", "linear", "-oversample", "1"]
    run("mrtransform", moving, "-linear", "affine.txt", "-template", fixed, *plainly, "a.nii")
    run("mrtransform", moving, "-warp", "warp.nii", "-interp", "linear", "b.nii")
    for name in "ab":
        run("mrconvert", f"{name}.nii", "-strides", fixed, f"{name}_as_fixed.nii")
    linear = open_fields("affine.txt", "mrtrix", reference=fixed)
    assert_warps_alike(moving, linear, "a_as_fixed.nii")
    assert_warps_alike(moving, open_fields("warp.nii", "mrtrix", reference=fixed), "b_as_fixed.nii")


@pytest.mark.parametrize("grid", FIELD_GRIDS)
def test_plastimatch(tmp_path, grid, monkeypatch):
    fixed, moving = pair(tmp_path, grid)
    monkeypatch.chdir(tmp_path)
    lines = ["[GLOBAL]", f"fixed={fixed}", f"moving={moving}", "vf_out=vf.mha"]
    lines += ["img_out=warped.nii.gz", "[STAGE]", "xform=align_center"]
    lines += ["[STAGE]", "xform=bspline", "res=1 1 1", "max_its=15"]
    Path("steps.txt").write_text("\n".join(lines) + "\n")
    run("plastimatch", "register", "steps.txt")
    assert_warps_alike(moving, open_fields("vf.mha", "itk"), "warped.nii.gz")


@pytest.mark.parametrize("grid", FIELD_GRIDS)
@pytest.mark.parametrize("form", ["abs_crs", "disp_crs", "abs_ras", "disp_ras"])
def test_freesurfers_warps(tmp_path, grid, form):
    surfa = pytest.importorskip("surfa")
    fixed, moving = pair(tmp_path, grid)
    target, source = surfa.load_volume(fixed), surfa.load_volume(moving)
    shifts = smooth_field(target.shape, 1.5, 5)
    warp = surfa.Warp(shifts, source=source, target=target, format=surfa.Warp.Format.disp_ras)
    expected = source.transform(warp).data
    warp = warp.convert(format=getattr(surfa.Warp.Format, form))
    for name in ("warp.mgz", "warp.nii.gz"):
        warp.save(tmp_path / name)
        assert_warps_alike(moving, open_fields(tmp_path / name, "synthmorph"), expected)


@pytest.mark.parametrize("grid", FIELD_GRIDS)
@pytest.mark.parametrize("space", ["voxel", "world"])
def test_freesurfers_ltas(tmp_path, grid, space):
    surfa = pytest.importorskip("surfa")
    fixed, moving = pair(tmp_path, grid)
    target, source = surfa.load_volume(fixed), surfa.load_volume(moving)
    matrix = oblique_affine((1.05, 1, 0.95), (-4, 3, -5), (-3, 2, -2))
    affine = surfa.Affine(matrix, source=source, target=target, space="world").convert(space=space)
    affine.save(tmp_path / "s.lta")
    expected = source.transform(affine).data
    assert_warps_alike(moving, open_fields(tmp_path / "s.lta", "freesurfer"), expected)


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
    assert_warps_alike(moving, open_fields(tmp_path / "warp.nii.gz", convention), expected)


def test_real_fnirt_coefficients(real_data):
    fnirt = pytest.importorskip("fsl.transform.fnirt")
    from fsl.data.image import Image
    from fsl.transform.nonlinear import applyDeformation

    names = ("ref", "src", "coefficientfield")
    fixed, moving, splines = (str(real_data / f"transforms/fnirt/{n}.nii.gz") for n in names)
    theirs = fnirt.readFnirt(splines, Image(moving), Image(fixed)).asDeformationField()
    expected = applyDeformation(Image(moving), theirs, order=1, mode="constant", cval=np.nan)
    found = regeval.warp(regeval.open_stack(moving), open_fields(splines, "fsl", reference=fixed))
    assert np.isfinite(expected).mean() > 0.5
    assert np.nanmax(np.abs(found.values[0] - expected)) < 5e-4 * np.nanmax(expected)


@pytest.mark.parametrize("grid", FIELD_GRIDS)
def test_flirt(tmp_path, grid):
    flirt = pytest.importorskip("fsl.transform.flirt")
    from fsl.data.image import Image
    from fsl.utils.image.resample import resampleToReference

    fixed, moving = pair(tmp_path, grid)
    reference, source = Image(fixed), Image(moving)
    in_world = oblique_affine((1.05, 1, 0.95), (-4, 3, -5), (-3, 2, -2))
    matrix = flirt.toFlirt(in_world, source, reference, "world", "world")
    flirt.writeFlirt(matrix, tmp_path / "s.mat")
    expected, _ = resampleToReference(source, reference, in_world, smooth=False)
    assert_warps_alike(moving, open_fields(tmp_path / "s.mat", "fsl", reference=fixed), expected)


@pytest.mark.parametrize("at_corners", [True, False])
def test_grid_sample(tmp_path, at_corners):
    fixed, moving = pair(tmp_path, "oblique")
    image = torch.from_numpy(nib.load(moving).get_fdata(dtype=np.float32).copy())[None, None]
    shape = nib.load(fixed).shape
    matrix = torch.tensor([[[0.9, 0.1, 0, 0.05], [-0.1, 0.8, 0.1, 0], [0, 0.05, 0.85, -0.1]]])
    grid = torch.nn.functional.affine_grid(matrix, [1, 1, *shape], align_corners=at_corners)
    grid += torch.from_numpy(smooth_field(shape, 0.03, 5))
    expected = torch.nn.functional.grid_sample(image, grid, align_corners=at_corners)
    np.save(tmp_path / "grid.npy", grid.numpy())
    convention = "grid-sample-corners" if at_corners else "grid-sample"
    fields = open_fields(tmp_path / "grid.npy", convention, reference=fixed)
    assert_warps_alike(moving, fields, expected.numpy())


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("kind", ["-def", "-disp"])
def test_niftyreg(tmp_path, grid, kind, monkeypatch):
    fixed, moving = pair(tmp_path, grid)
    monkeypatch.chdir(tmp_path / "out")
    images = "-ref", fixed, "-flo", moving
    run("reg_aladin", *images, "-aff", "s1_affine.txt", "-ln", 2, "-voff")
    run("reg_f3d", *images, "-aff", "s1_affine.txt", "-cpp", "s1_cpp.nii", "-maxit", 10, "-voff")
    run("reg_transform", "-ref", fixed, kind, "s1_cpp.nii", "s1_dense.nii")
    for transform, source in (("s1_cpp.nii", "."), ("s1_affine.txt", "s1_affine.txt")):
        run("reg_resample", *images, "-trans", transform, "-inter", 1, "-res", "../warped.nii")
        fields = open_fields(source, "niftyreg", reference=fixed, affines=None)
        assert_warps_alike(moving, fields, "../warped.nii")


@pytest.mark.parametrize("grid", GRIDS)
def test_ants_applies_the_best_fields_as_they_are_saved(tmp_path, grid):
    ants = pytest.importorskip("ants")
    fixed, moving = pair(tmp_path, grid)
    methods = {one: regeval.register_pairs(fixed, moving, one) for one in ("affine", "plain-fluid")}
    best = regeval.best_fields(regeval.compare_pairs(fixed, moving, methods, diagnose=False))
    (file,) = regeval.save_fields(best, tmp_path / "out")
    expected = ants.apply_transforms(ants.image_read(fixed), ants.image_read(moving), [str(file)])
    assert_warps_alike(moving, best["moving"], expected.numpy())
