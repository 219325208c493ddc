"""Chains, matrices and inverses lead to the point that their tool means."""

import re

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from chains import (
    AFFINE,
    FIXED,
    IMAGE,
    INDICES,
    LPS,
    MOVING,
    MOVING_SHAPE,
    SHAPE,
    SHIFTS,
    X,
    assert_pulls_from,
    cardinal,
    fsl_matrix,
    itk_affine,
    itk_field,
    save,
    save_itk_affine,
    save_pair,
)
from helpers import smooth_field, smooth_noise
from nibabel.affines import apply_affine
from numpy.linalg import inv
from PIL import Image

import regeval
from regeval import InputError, InputWarning, open_fields

BY_AFFINE = apply_affine(AFFINE, X)
BY_BOTH = apply_affine(AFFINE, X + SHIFTS)
HALF = nib.affines.from_matvec(np.eye(3), [1, -0.5, 2])
TO_FSL = fsl_matrix(FIXED, SHAPE) @ inv(FIXED), fsl_matrix(MOVING, MOVING_SHAPE) @ inv(MOVING)
TO_AFNI = LPS @ cardinal(FIXED) @ inv(FIXED), LPS @ cardinal(MOVING) @ inv(MOVING)


@pytest.fixture
def pair(tmp_path):
    return save_pair(tmp_path / "images")


@pytest.mark.parametrize(
    ("warp", "stages"),
    [
        ("s_1Warp", {"s_0GenericAffine.mat": AFFINE}),
        ("s11Warp", {"s10GenericAffine.mat": AFFINE}),
        ("s1Warp", {"s1Affine.txt": AFFINE}),
        ("s.nii.gz1Warp", {"s.nii.gz0GenericAffine.mat": AFFINE}),
        (
            "s_3Warp",
            {
                "s_0DerivedInitialMovingTranslation.mat": HALF,
                "s_1Rigid.mat": inv(HALF) @ AFFINE @ HALF,
                "s_2Affine.mat": inv(HALF),
            },
        ),
    ],
)
def test_ants_stages_under_any_names(tmp_path, pair, warp, stages):
    for name, matrix in stages.items():
        save_itk_affine(tmp_path / "ants" / name, matrix)
    if "s1Affine.txt" not in stages:
        assert_pulls_from(BY_AFFINE, open_fields(tmp_path / "ants", reference=pair[0]), pair[1])
    itk_field(tmp_path / f"ants/{warp}.nii.gz", SHIFTS)
    itk_field(tmp_path / f"ants/{warp.replace('Warp', 'InverseWarp')}.nii.gz", -SHIFTS)
    save(tmp_path / "ants/s_Warped.nii.gz", X[..., 0])
    for source in ("ants", "ants/*Warp*", f"ants/{warp}.nii.gz"):
        assert_pulls_from(BY_BOTH, open_fields(tmp_path / source), pair[1])
    assert_pulls_from(X + SHIFTS, open_fields(tmp_path / "ants", affines=None), pair[1])


def test_two_warps_of_one_prefix_are_a_chain_but_numbered_subjects_are_not(tmp_path, pair):
    save_itk_affine(tmp_path / "a/s_0GenericAffine.mat", AFFINE)
    itk_field(tmp_path / "a/s_1Warp.nii.gz", 0 * X + [0.3, 0, 0])
    itk_field(tmp_path / "a/s_2Warp.nii.gz", 0 * X + [0, 0.2, 0])
    assert_pulls_from(
        apply_affine(AFFINE, np.add(X, [0.3, 0.2, 0])), open_fields(tmp_path / "a"), pair[1]
    )
    for number in range(3):
        itk_field(tmp_path / f"b/s_{number}Warp.nii.gz", SHIFTS)
        save_itk_affine(tmp_path / f"c/s{number}Affine.mat", AFFINE)
    assert (
        len(open_fields(tmp_path / "b")) == len(open_fields(tmp_path / "c", reference=pair[0])) == 3
    )


def test_an_inverse_warp_comes_after_the_inverse_of_the_affine(cli, tmp_path):
    inverse = regeval.invert(open_fields(itk_field(tmp_path / "w.nii", SHIFTS))).values[0]
    for subject, shift in {"a": 0, "b": 9}.items():
        far = nib.affines.from_matvec(np.eye(3), [shift, 12, 0])
        itk_field(tmp_path / f"ants/{subject}_1Warp.nii.gz", SHIFTS)
        itk_field(tmp_path / f"ants/{subject}_1InverseWarp.nii.gz", inverse @ FIXED[:3, :3].T)
        save_itk_affine(tmp_path / f"ants/{subject}_0GenericAffine.mat", far @ AFFINE)
    inner = np.pad(np.ones(np.array(SHAPE) - 6), 3)
    forward, backward = (
        open_fields(tmp_path / f"ants/*1{n}.nii.gz") for n in ("Warp", "InverseWarp")
    )
    # A stack of inverses shares one grid, onto which they are interpolated. The command's do not.
    found = regeval.field_metrics(forward, mask=inner, inverse=backward)
    assert found.inverse_consistency.max() < 0.1
    words = [
        "--fields",
        tmp_path / "ants",
        "--inverse",
        tmp_path / "ants",
        "--out",
        tmp_path / "out",
    ]
    assert cli("metrics", *words, "--mask", save(tmp_path / "mask.nii", inner))[0] == 0
    # The affine and its inverse cancel, which leaves the error of the warps alone.
    alone = regeval.field_metrics(
        open_fields(tmp_path / "w.nii"), mask=inner, inverse=inverse[None]
    )
    found = regeval.open_results(tmp_path / "out")
    np.testing.assert_allclose(found.inverse_consistency, alone.inverse_consistency[0], rtol=1e-3)


@pytest.mark.parametrize("has_inverse_warp", [True, False])
def test_a_transform_in_which_the_subject_was_fixed_is_inverted(tmp_path, pair, has_inverse_warp):
    shift = np.zeros((*MOVING_SHAPE, 3)) + np.array([0.5, -1, 0.25])
    itk_field(tmp_path / "ants/s_1Warp.nii.gz", shift, MOVING)
    if has_inverse_warp:
        itk_field(tmp_path / "ants/s_1InverseWarp.nii.gz", -2 * shift, MOVING)  # to show it is used
    save_itk_affine(tmp_path / "ants/s_0GenericAffine.mat", inv(AFFINE))
    fields = open_fields(tmp_path / "ants", reference=pair[0], invert=True)
    ends = apply_affine(FIXED, INDICES + fields.values[0])
    expected = BY_AFFINE - (1 + has_inverse_warp) * shift[0, 0, 0]
    np.testing.assert_allclose(ends[3:-3, 3:-3, 3:-3], expected[3:-3, 3:-3, 3:-3], atol=0.01)


def test_a_composite_and_a_table_of_chains(tmp_path, pair):
    warp = sitk.ReadImage(itk_field(tmp_path / "w.nii", SHIFTS), sitk.sitkVectorFloat64)
    composite = sitk.CompositeTransform([itk_affine(AFFINE), sitk.DisplacementFieldTransform(warp)])
    sitk.WriteTransform(composite, tmp_path / "s_Composite.h5")
    assert_pulls_from(BY_BOTH, open_fields(tmp_path / "s_Composite.h5"), pair[1])
    save_itk_affine(tmp_path / "back.mat", inv(AFFINE))
    (tmp_path / "files.tsv").write_text("subject\tants\nann\tw.nii; inverse:back.mat\n")
    fields = open_fields(f"{tmp_path / 'files.tsv'}:ants")
    assert fields.subject.item() == "ann"
    assert_pulls_from(BY_BOTH, fields, pair[1])


def lta_text(kind, matrix):
    text = f"type = {kind}\nnxforms = 1\n1 4 4\n" + "\n".join(" ".join(map(str, r)) for r in matrix)
    for which, affine, shape in (("src", MOVING, MOVING_SHAPE), ("dst", FIXED, SHAPE)):
        header = nib.MGHImage(np.zeros(shape, np.float32), affine).header
        rows = {"volume": shape, "voxelsize": header["delta"], "cras": header["Pxyz_c"]}
        rows |= dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
        text += f"\n{which} volume info\nvalid = 1  # valid\n"
        text += "\n".join(f"{key} = {' '.join(map(str, row))}" for key, row in rows.items())
    return text


@pytest.mark.parametrize(
    ("name", "convention", "content"),
    [
        ("s.mat", "fsl", TO_FSL[0] @ inv(AFFINE) @ inv(TO_FSL[1])),
        ("s.mat", "greedy", AFFINE),
        ("s.txt", "niftyreg", AFFINE),
        ("s.txt", "mrtrix", AFFINE[:3]),
        ("s.aff12.1D", "afni", (TO_AFNI[1] @ AFFINE @ inv(TO_AFNI[0]))[:3].reshape(1, 12)),
        ("s.lta", "freesurfer", lta_text(1, inv(AFFINE))),
        ("s.lta", "ants", lta_text(0, inv(FIXED) @ inv(AFFINE) @ MOVING)),
    ],
)
def test_each_tools_matrix(tmp_path, pair, name, convention, content):
    if isinstance(content, str):
        (tmp_path / name).write_text(content)
        assert_pulls_from(BY_AFFINE, open_fields(tmp_path / name, convention), pair[1])
    else:
        np.savetxt(
            tmp_path / name, content, header="a comment" * (convention in ("afni", "mrtrix"))
        )
    assert_pulls_from(
        BY_AFFINE, open_fields(tmp_path / name, convention, reference=pair[0]), pair[1]
    )


def test_a_flirt_matrix_the_other_way_and_as_a_premat(tmp_path, pair):
    flirt = TO_FSL[0] @ inv(AFFINE) @ inv(TO_FSL[1])
    np.savetxt(tmp_path / "back.mat", inv(flirt))
    fields = open_fields(tmp_path / "back.mat", "fsl", reference=pair[0], invert=True)
    assert_pulls_from(BY_AFFINE, fields, pair[1])
    np.savetxt(tmp_path / "pre.mat", flirt)
    warp = save(tmp_path / "warp.nii", SHIFTS @ TO_FSL[0][:3, :3].T, intent_code=2006)
    assert_pulls_from(BY_BOTH, open_fields(warp, "fsl", affines=tmp_path / "pre.mat"), pair[1])


def test_fsl_measures_in_pixdim_whatever_the_sform_says(tmp_path):
    header = nib.Nifti1Image(np.float32(X[..., 0]), FIXED).header
    header.set_sform(np.diag([1.2, 1.2, 1.2, 1]) @ FIXED, "mni")
    header.set_qform(None)
    nib.save(nib.Nifti1Image(np.float32(X[..., 0]), None, header), tmp_path / "s.nii")
    fields = open_fields(save(tmp_path / "w.nii", 0 * X, intent_code=2006), "fsl")
    found = regeval.warp(regeval.open_stack(tmp_path / "s.nii"), fields)
    np.testing.assert_allclose(found[0], X[..., 0], atol=1e-3)


def test_sswarpers_padded_warp_and_its_matrix(tmp_path, pair):
    padded = FIXED @ nib.affines.from_matvec(np.eye(3), [-2, -1, -3])
    shifts = np.pad(SHIFTS @ TO_AFNI[0][:3, :3].T, [(2, 4), (1, 1), (3, 0), (0, 0)])
    # AFNI pads along the cardinal axes, so the first voxel that it keeps is a cardinal one.
    padded[:3, 3] = (cardinal(FIXED) @ [-2, -1, -3, 1])[:3]
    save(tmp_path / "ssw/anatQQ.s_WARP.nii", shifts[:, :, :, None], cardinal(padded))
    matrix = TO_AFNI[1] @ AFFINE @ inv(TO_AFNI[0])
    np.savetxt(tmp_path / "ssw/anatQQ.s.aff12.1D", matrix[:3].reshape(1, 12))
    assert_pulls_from(BY_BOTH, open_fields(tmp_path / "ssw", "afni", reference=pair[0]), pair[1])


def test_afni_warps_that_are_padded_differently_share_a_grid(tmp_path):
    plain = cardinal(FIXED)
    for name, before in (("a", 1), ("b", 3)):
        shifts = np.pad(SHIFTS, [(before, 4 - before), (0, 0), (0, 0), (0, 0)])
        shifted = plain @ nib.affines.from_matvec(np.eye(3), [-before, 0, 0])
        save(tmp_path / f"{name}_WARP.nii", shifts, shifted)
    fields = open_fields(tmp_path, "afni")
    assert fields.shape[1] == SHAPE[0] + 2
    np.testing.assert_allclose(fields[0], fields[1], atol=1e-5)


@pytest.mark.parametrize("at_corners", [True, False])
def test_grid_samples_coordinates(tmp_path, pair, at_corners):
    voxels = apply_affine(inv(MOVING), BY_BOTH)
    sizes = np.array(MOVING_SHAPE)
    unit = 2 * voxels / (sizes - 1) - 1 if at_corners else (2 * voxels + 1) / sizes - 1
    np.save(tmp_path / "grid.npy", unit[None, ..., ::-1])
    convention = "grid-sample-corners" if at_corners else "grid-sample"
    assert_pulls_from(
        BY_BOTH, open_fields(tmp_path / "grid.npy", convention, reference=pair[0]), pair[1]
    )
    as_arrays = regeval.warp(IMAGE[None], open_fields(tmp_path / "grid.npy", convention))
    expected = regeval.warp(
        regeval.open_stack(pair[1]), open_fields(itk_field(tmp_path / "w.nii", BY_BOTH - X))
    )
    np.testing.assert_allclose(as_arrays, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "values", "header", "named", "meant"),
    [
        ("w.nii", BY_BOTH, {"descrip": "MRtrix version: 3.0.3"}, "fsl", "mrtrix"),
        ("y_s.nii", BY_BOTH[:, :, :, None], {"descrip": "Deformation"}, "ants", "spm"),
        ("w.mgz", BY_BOTH - X, None, "ants", "freesurfer"),
    ],
)
def test_a_file_that_shows_its_tool_is_read_as_that_tools(
    tmp_path, pair, name, values, header, named, meant
):
    if header is None:
        nib.save(nib.MGHImage(np.float32(values), FIXED), tmp_path / name)
    else:
        save(tmp_path / name, values, **header)
    assert_pulls_from(BY_BOTH, open_fields(tmp_path / name, meant), pair[1])
    with pytest.warns(InputWarning, match=f"under the {meant} convention, not {named}"):
        assert_pulls_from(BY_BOTH, open_fields(tmp_path / name, named), pair[1])


def test_displacements_that_mrtrix_only_converted_keep_their_convention(tmp_path, pair):
    path = save(tmp_path / "w.nii", BY_BOTH - X, descrip="MRtrix version: 3.0.3")
    assert_pulls_from(BY_BOTH, open_fields(path, "freesurfer"), pair[1])


@pytest.mark.parametrize("signs", [[1, 1, 1], [-1, -1, 1]])
def test_positions_read_as_displacements_are_noticed(tmp_path, signs):
    with pytest.warns(InputWarning, match="doubles every length"):
        open_fields(itk_field(tmp_path / "w.nii", X * signs)).compute()


def test_an_unused_affine_and_a_stray_inverse_are_noticed(tmp_path):
    for name in ("a_warp", "b_warp", "c_inverse_warp"):
        itk_field(tmp_path / f"{name}.nii", SHIFTS)
    with pytest.warns(InputWarning, match="inverses by name.*c_inverse_warp"):
        assert len(open_fields(tmp_path)) == 2
    np.savetxt(tmp_path / "b_affine.mat", AFFINE)
    with pytest.warns(InputWarning, match="b_affine.mat lies beside b_warp.nii and is not applied"):
        open_fields(tmp_path / "[ab]_warp.nii", "greedy")
    open_fields(tmp_path / "[ab]_warp.nii", "greedy", affines=None)


def without_a_place(kind, folder, name, values):
    """A file that ITK puts elsewhere than nibabel does."""
    if kind == "analyze":
        nib.save(nib.AnalyzeImage(values, np.diag([2.0, 1.5, 1, 1])), folder / f"{name}.hdr")
        return folder / f"{name}.hdr"
    if kind in ("png", "tif"):
        Image.fromarray(np.uint8(values[..., 0])).save(folder / f"{name}.{kind}", dpi=(50, 50))
        return folder / f"{name}.{kind}"
    image = nib.Nifti1Image(values, None)
    image.header.set_zooms((2, 1.5, 1))
    if kind == "two places":
        image.set_qform(np.diag([2, 1.5, 1, 1]), 1)
        image.set_sform(nib.affines.from_matvec(np.diag([2, 1.5, 1]), [9, 0, 5]), 2)
    nib.save(image, folder / f"{name}.nii")
    return folder / f"{name}.nii"


@pytest.mark.filterwarnings("ignore:.*qform contradicts")
@pytest.mark.parametrize("kind", ["analyze", "no codes", "two places", "png", "tif"])
@pytest.mark.parametrize("shape", [(12, 12, 8), (12, 15, 8)])
def test_images_without_a_place_lie_where_the_tool_put_them(cli, tmp_path, kind, shape):
    values = np.float32(np.digitize(smooth_noise(shape, 2), [-0.5, 0.5]))
    moving = without_a_place(kind, tmp_path, "s", values)
    image = sitk.ReadImage(moving)
    shifts = smooth_field(image.GetSize()[::-1], image.GetSpacing()[0], 2).astype(float)
    field = sitk.GetImageFromArray(shifts, isVector=True)
    field.CopyInformation(image)
    sitk.WriteImage(field, tmp_path / "w.nii.gz")
    theirs = sitk.Resample(image, sitk.DisplacementFieldTransform(field), sitk.sitkNearestNeighbor)
    pulled = sitk.GetArrayFromImage(theirs)
    fixed = without_a_place(
        kind, tmp_path, "fixed", pulled[..., None] if pulled.ndim == 2 else pulled.T
    )
    words = [
        moving,
        "--reference",
        fixed,
        "--fields",
        tmp_path / "w.nii.gz",
        "--out",
        tmp_path / "out",
    ]
    status, _, err = cli("metrics", *words)
    assert status == 0, err
    assert regeval.open_results(tmp_path / "out").volume_dice.min() == 1


@pytest.mark.filterwarnings("ignore:.*qform contradicts")
@pytest.mark.parametrize("kind", ["analyze", "no codes", "two places", "tif"])
def test_regevals_own_fields_keep_regevals_own_placing(cli, tmp_path, kind):
    (tmp_path / "in").mkdir()
    base = 100 + 30 * smooth_noise((24, 20, 12), 2)
    for index in range(2):
        without_a_place(kind, tmp_path / "in", f"s{index}", np.float32(np.roll(base, index, 0)))
    assert cli("register", tmp_path / "in", "--method", "affine", "--out", tmp_path / "out")[0] == 0
    found = regeval.warp(
        regeval.open_subjects(tmp_path / "in"), open_fields(tmp_path / "out/fields")
    )
    np.testing.assert_allclose(found, regeval.open_stack(tmp_path / "out/images"), atol=0.01)


def test_niftyreg_puts_an_image_without_codes_at_the_origin(tmp_path):
    values = np.float32(smooth_noise((8, 9, 7), 1))
    path = without_a_place("no codes", tmp_path, "s", values)
    positions = np.moveaxis(np.indices(values.shape), 0, -1) * [2, 1.5, 1]
    header = {
        "intent_code": 1007,
        "intent_name": "NREG_TRANS",
        "pixdim": [1, 2, 1.5, 1, 1, 1, 1, 1],
    }
    fields = open_fields(
        save(tmp_path / "def.nii", positions[:, :, :, None], None, **header), "niftyreg"
    )
    np.testing.assert_allclose(regeval.warp(regeval.open_stack(path), fields)[0], values, atol=1e-4)


def test_fields_are_interpolated_onto_a_reference_of_another_voxel_size(tmp_path, pair):
    coarse = FIXED @ np.diag([2, 2, 2, 1])
    points = apply_affine(coarse, np.moveaxis(np.indices((8, 9, 7)), 0, -1))
    path = itk_field(tmp_path / "w.nii", apply_affine(AFFINE, points) - points, coarse)
    with pytest.warns(InputWarning, match="vectors are interpolated"):
        assert_pulls_from(BY_AFFINE, open_fields(path, reference=pair[0]), pair[1])


def test_many_interpolated_fields_raise_one_warning(tmp_path, pair):
    coarse = FIXED @ np.diag([2, 2, 2, 1])
    paths = [itk_field(tmp_path / f"w{i}.nii", np.ones((8, 9, 7, 3)), coarse) for i in range(3)]
    with pytest.warns(InputWarning, match=r"w0\.nii.*as are those of 2 more") as warned:
        open_fields(paths, reference=pair[0])
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("name", "content", "convention", "message"),
    [
        ("s.m3z", "x", "ants", "FreeSurfer morph.*mri_warp_convert"),
        ("s.mif", "x", "mrtrix", "MRtrix image.*mrconvert"),
        ("s_WARP+tlrc.HEAD", "x", "afni", "3dAFNItoNIFTI"),
        ("s_sn.mat", "x", "spm", "Deformations"),
        ("s.mat", "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "ants", "fsl for FLIRT"),
        ("s.mat", "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", "fsl", "give the reference"),
        ("s.txt", "some words", "fsl", "nor one matrix"),
        ("s.lta", "type = 1", "ants", "no matrix"),
        ("s.h5", "HDF", "ants", "nor one matrix"),
        ("TransformParameters.0.txt", '(Transform "EulerTransform")', "elastix", "transformix"),
    ],
)
def test_what_is_not_read_is_named_with_a_way_out(tmp_path, name, content, convention, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{re.escape(name)}.*({message})"):
        open_fields(tmp_path / name, convention)


def test_real_fnirt_files_agree(real_data):
    folder = real_data / "transforms/fnirt"
    how = {"images": regeval.open_stack(folder / "src.nii.gz"), "reference": folder / "ref.nii.gz"}
    field = open_fields(folder / "displacementfield.nii.gz", "fsl", **how)
    splines = open_fields(folder / "coefficientfield.nii.gz", "fsl", **how)
    flirt = open_fields(folder / "src2ref.mat", "fsl", **how)
    bare = open_fields(
        folder / "displacementfield_no_premat.nii.gz", "fsl", affines=folder / "src2ref.mat", **how
    )
    errors = [
        regeval.field_metrics(own, truth=field).true_error.item() for own in (splines, bare, flirt)
    ]
    assert errors[0] < 1e-3 and errors[1] < 0.25 * errors[2] < 1


def test_a_real_ants_composite_of_one_affine(real_data, pair):
    path = real_data / "transforms/affines/affine-antsComposite.h5"
    fields = open_fields(path, reference=pair[0]).values[0]
    point = sitk.ReadTransform(path).TransformPoint((X[3, 4, 5] * [-1, -1, 1]).tolist())
    found = apply_affine(FIXED, INDICES[3, 4, 5] + fields[3, 4, 5])
    np.testing.assert_allclose(found * [-1, -1, 1], point, atol=1e-3)


def elastix_shift(path, z, initial="NoInitialTransform"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f'(Transform "TranslationTransform")\n(TransformParameters 0 0 {z})\n'
        f'(InitialTransformParameterFileName "{initial}")\n'
        "(Size 4 4 4)\n(Spacing 1 1 1)\n(Origin 0 0 0)\n"
    )


@pytest.mark.parametrize("start", ["{}/affine", "./affine", "../affine", "C:\\moved\\affine"])
def test_an_elastix_file_starts_from_the_file_that_it_names_and_not_its_namesake(tmp_path, start):
    stage = "TransformParameters.0.txt"
    elastix_shift(tmp_path / "affine" / stage, 2)
    for name in (stage, "for_labels.txt"):
        elastix_shift(tmp_path / "spline" / name, 4, f"{start.format(tmp_path)}/{stage}")
    for source in ("spline/for_labels.txt", f"*/{stage}"):
        fields = open_fields(tmp_path / source, "elastix")
        np.testing.assert_allclose(fields[..., 2], np.full((1, 4, 4, 4), 6))


def test_niftyregs_control_points_beside_its_field_are_passed_over(tmp_path):
    for name, kind in (("a_cpp", 2), ("a_disp", 1)):
        image = nib.Nifti1Image(np.ones((4, 4, 4, 1, 3), np.float32), np.eye(4))
        image.header.set_intent(1007, name="NREG_TRANS")
        image.header["intent_p1"] = kind
        nib.save(image, tmp_path / f"{name}.nii")
    fields = open_fields(tmp_path, "niftyreg")
    np.testing.assert_allclose(fields, np.ones((1, 4, 4, 4, 3)))
    assert regeval.left_out(fields).item.tolist() == [str(tmp_path / "a_cpp.nii")]


def test_many_composites_are_read_at_once(tmp_path):
    warp = sitk.ReadImage(itk_field(tmp_path / "w.nii", SHIFTS), sitk.sitkVectorFloat64)
    composite = sitk.CompositeTransform([itk_affine(AFFINE), sitk.DisplacementFieldTransform(warp)])
    for index in range(60):
        sitk.WriteTransform(composite, tmp_path / f"s{index}_Composite.h5")
    fields = open_fields(tmp_path / "*.h5").compute(scheduler="threads", num_workers=8)
    assert np.isfinite(fields).all() and (fields == fields.values[0]).all()
