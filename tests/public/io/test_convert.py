"""Every public function takes every form of images, labels and fields, and gives one answer."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from helpers import (
    Tensor,
    aligned_group,
    oblique_affine,
    save_field,
    save_group,
    slow_except,
    voxel_indices,
)

import regeval
from regeval import InputError, InputWarning

SHAPE = (22, 20, 18)
N = 4
IMAGES, FIELDS = aligned_group(SHAPE, N)
LABELS = np.digitize(IMAGES, [30, 100]).astype(np.uint8)
AFFINE = oblique_affine()
NAMES = [f"sub-0{number}" for number in range(1, N + 1)]
POINTS = nib.affines.apply_affine(AFFINE, [[10, 9, 8], [12, 11, 9]])
QUICK = {"n_samples": 200}
QUIETLY = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

FORMS = {
    "pattern": lambda paths: str(paths[0].parent / "*.nii.gz"),
    "list of paths": list,
    "generator": iter,
    "mapping of paths": lambda paths: dict(zip(NAMES, paths, strict=False)),
    "nibabel": lambda paths: list(map(nib.load, paths)),
    "nibabel in memory": lambda paths: [
        nib.Nifti1Image.from_bytes(nib.load(path).to_bytes()) for path in paths
    ],
    "SimpleITK": lambda paths: list(map(sitk.ReadImage, paths)),
    "mapping of SimpleITK": lambda paths: dict(
        zip(NAMES, map(sitk.ReadImage, paths), strict=False)
    ),
}
CALLS = {
    "open_stack": lambda g: regeval.open_stack(g("t1")),
    "open_labels": lambda g: regeval.open_labels(g("seg")),
    "open_subjects": lambda g: list(regeval.open_subjects(g("t1")).values())[1],
    "open_fields": lambda g: regeval.open_fields(g("fields"), images=g("t1"), reference=g("mask")),
    "affine_of": lambda g: regeval.affine_of(g("t1")),
    "specificity": lambda g: regeval.specificity(g("t1"), mask=g("mask"), **QUICK).value,
    "generalisation": lambda g: regeval.generalisation(g("t1"), **QUICK).value,
    "mixture_specificity": lambda g: (
        regeval.mixture_specificity(g("t1"), 1, mask=g("mask"), **QUICK).value
    ),
    "regional_specificity": lambda g: (
        regeval.regional_specificity(g("t1"), g("mask"), **QUICK).value
    ),
    "robust_specificity": lambda g: regeval.robust_specificity(g("t1"), g("fields"), **QUICK).value,
    "misfit": lambda g: regeval.misfit(g("t1"), g("fields"), g("mask", single=True)).value,
    "compare_pairs": lambda g: (
        regeval.compare_pairs(
            g("mask"),
            g("t1"),
            {"a": g("fields")},
            fixed_labels=g("mask"),
            moving_labels=g("seg"),
            pictures=False,
        ).dice
    ),
    "estimate_error": lambda g: (
        regeval.estimate_error(g("mask"), g("mask"), FIELDS[0], g("mask")).error
    ),
    "TextureModel": lambda g: regeval.TextureModel(g("t1"), g("mask")).variances,
    "AppearanceModel": lambda g: regeval.AppearanceModel(g("t1"), g("fields")).variances,
    "generalised_overlap": lambda g: (
        regeval.generalised_overlap(g("seg"), "complexity", g("t1"), fields=g("fields")).value
    ),
    "shuffle_distance": lambda g: regeval.shuffle_distance(g("t1"), g("mask")),
    "shuffle_difference": lambda g: regeval.shuffle_difference(g("mask"), g("mask")),
    "label_metrics": lambda g: (
        regeval.label_metrics(
            g("seg"), g("mask"), images=g("t1"), reference_image=g("mask")
        ).volume_dice
    ),
    "landmark_error": lambda g: regeval.landmark_error(
        g("fields"), POINTS, [POINTS] * N, images=g("t1")
    ),
    "field_metrics": lambda g: (
        regeval.field_metrics(
            g("fields"), g("seg"), mask=g("mask"), inverse=g("fields")
        ).inverse_consistency
    ),
    "jacobian_determinant": lambda g: regeval.jacobian_determinant(g("fields")),
    "description_length": lambda g: regeval.description_length(g("seg")).value,
    "fit_mdl": lambda g: regeval.fit_mdl(g("seg"), "translation", n_passes=0, masks=g("seg")).value,
    "select_references": lambda g: regeval.select_references(g("seg"), 1, n_passes=0).length,
    "register": lambda g: regeval.register(g("t1"), "affine", align="none", mask=g("mask")),
    "register_pairs": lambda g: list(
        regeval.register_pairs(g("mask"), g("t1"), "affine", align="none").values()
    ),
    "warp": lambda g: regeval.warp(g("t1"), g("fields")),
    "compose": lambda g: regeval.compose(g("fields"), g("fields")),
    "invert": lambda g: regeval.invert(g("fields"), g("mask")),
    "perturb": lambda g: regeval.perturb(g("t1"), 0.3, g("seg")).labels,
    "simulate_fields": lambda g: regeval.simulate_fields(g("mask")),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    fields = [folder / "fields" / f"{name}.nii.gz" for name in NAMES]
    fields[0].parent.mkdir()
    for path, field in zip(fields, FIELDS, strict=True):
        save_field(field, AFFINE, path)
    return {
        "t1": save_group(folder / "t1", IMAGES),
        "seg": save_group(folder / "seg", LABELS),
        "mask": save_group(folder / "mask", np.uint8(LABELS[:1] > 0)),
        "fields": fields,
    }


@pytest.fixture(scope="module")
def stacks(files):
    openers = {"t1": regeval.open_stack, "fields": regeval.open_fields}
    return {
        key: openers.get(key, regeval.open_labels)(paths).compute() for key, paths in files.items()
    }


def in_form(form, files):
    def given(key, single=False):
        found = FORMS[form](files[key])
        is_mapping = isinstance(found, dict)
        return next(iter(found.values())) if single and is_mapping else found

    return given


@QUIETLY
@pytest.mark.parametrize("name", CALLS)
def test_every_function_takes_files_and_other_libraries_images(name, files, stacks):
    expected = np.squeeze(np.asarray(CALLS[name](lambda key, single=False: stacks[key])))
    for form in ("pattern", "mapping of paths", "nibabel in memory", "SimpleITK"):
        found = np.squeeze(np.asarray(CALLS[name](in_form(form, files))))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3, err_msg=form)


def test_no_public_function_that_takes_images_is_left_out():
    tested = {*CALLS, "compare", "into_frame", "save_fields", "warp_points"}
    take_none = {"appearance_scores", "open_results", "open_study", "quality_control", "save_page"}
    take_none |= {"left_out", "save_markups", "settle", "show_cases", "suggest_points"}
    take_none |= {"best_fields", "box_plot", "methods_paragraph", "paper_table", "WarpedCase"}
    names = {name for name in regeval.__all__ if not name.startswith(("Input", "read_"))}
    assert names - tested == take_none


@QUIETLY
@pytest.mark.parametrize("form", slow_except(["pattern", "generator", "SimpleITK"], FORMS))
def test_compare_takes_one_set_of_originals_in_any_form(form, files, stacks):
    def compared(images, labels, fields, **more):
        methods = {"true": fields, "none": np.zeros_like(FIELDS)}
        return regeval.compare(images, labels, fields=methods, diagnose=False, **QUICK, **more)

    given = in_form(form, files)
    found = compared(given("t1"), given("seg"), given("fields"), mask=given("mask", single=True))
    by_method = [dict.fromkeys(("true", "none"), stacks[key]) for key in ("t1", "seg")]
    expected = compared(*by_method, stacks["fields"], mask=stacks["mask"])
    assert found.winner == "true"
    for name in ("misfit", "overlap"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3)


def test_into_frame_takes_files(files, stacks):
    found = regeval.into_frame(files["fields"], files["fields"], "sub-01")
    expected = regeval.into_frame(stacks["fields"], stacks["fields"], "sub-01")
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_images_that_nibabel_loaded_pair_by_their_files_names(files, stacks):
    backwards = [nib.load(path) for path in reversed(files["t1"])]
    found = regeval.warp(backwards, files["fields"])
    xr.testing.assert_allclose(found, regeval.warp(stacks["t1"], stacks["fields"]))


def test_a_mapping_names_its_subjects_whatever_their_files_are_called(files):
    found = regeval.open_stack({"bo": files["t1"][2], "al": nib.load(files["t1"][0])})
    assert found.subject.values.tolist() == ["bo", "al"]
    np.testing.assert_allclose(found, IMAGES[[2, 0]])


def test_one_4d_image_holds_a_group():
    stack = regeval.open_stack(nib.Nifti1Image(np.moveaxis(IMAGES, 0, -1), AFFINE))
    np.testing.assert_allclose(stack, IMAGES)
    np.testing.assert_allclose(regeval.affine_of(stack), AFFINE)


def test_warp_tells_label_files_from_scans_of_whole_numbers(files, stacks, tmp_path):
    expected = regeval.warp(stacks["seg"], stacks["fields"])
    np.testing.assert_array_equal(regeval.warp(files["seg"], files["fields"]), expected)
    scans = save_group(tmp_path, np.rint(IMAGES).astype(np.int16))
    assert (regeval.warp(scans, files["fields"]).values % 1 != 0).any()


@pytest.mark.parametrize("ndim", [2, 3])
def test_tensors_have_batch_and_channel_axes(ndim):
    images, fields = aligned_group((40, 36, 12)[:ndim], 3)
    tensors = Tensor(images[:, None]), Tensor(np.moveaxis(fields, -1, 1))
    expected = regeval.warp(images, fields)
    np.testing.assert_array_equal(regeval.warp(*tensors), expected)
    singles = [[tensor[index : index + 1] for index in range(3)] for tensor in tensors]
    np.testing.assert_array_equal(regeval.warp(*singles), expected)

    def score(fixed, moving, field):
        return regeval.misfit(moving, field, fixed=fixed).value.item()

    of_one = score(images[0], images[1], fields[1])
    assert score(tensors[0][:1], tensors[0][1:2], tensors[1][1:2]) == of_one
    assert score(tensors[0][0], tensors[0][1], tensors[1][1]) == of_one
    assert score(tensors[0][:1], *tensors) == score(images[0], images, fields)


def test_a_tensors_channels_can_be_fuzzy_labels_but_not_an_image():
    one_hot = Tensor(np.stack([LABELS == 1, LABELS == 2], axis=1).astype(np.float32))
    fuzzy = regeval.generalised_overlap(regeval.open_labels(one_hot, fuzzy=True))
    assert fuzzy.value == pytest.approx(float(regeval.generalised_overlap(LABELS).value))
    with pytest.raises(InputError, match=r"2 channels.*argmax"):
        regeval.generalised_overlap(one_hot)


def written_as(convention, field):
    """The vectors that a tool would store, from its formula, for images that share a grid."""
    sizes = np.array(SHAPE)
    ends = voxel_indices(SHAPE) + field
    in_ras = field @ AFFINE[:3, :3].T
    spacing = np.linalg.norm(AFFINE[:3, :3], axis=0)
    return {
        "voxel": field,
        "voxel-zyx": field[..., ::-1],
        "grid-sample": ((2 * ends + 1) / sizes - 1)[..., ::-1],
        "grid-sample-corners": (2 * ends / (sizes - 1) - 1)[..., ::-1],
        "ants": in_ras * [-1, -1, 1],
        "itk": in_ras * [-1, -1, 1],
        "synthmorph": in_ras,
        "spm": nib.affines.apply_affine(AFFINE, ends),
        "fsl": field * spacing * [-1, 1, 1],
    }[convention]


@pytest.mark.parametrize(
    "convention",
    [
        "voxel",
        "voxel-zyx",
        "grid-sample",
        "grid-sample-corners",
        "ants",
        "itk",
        "synthmorph",
        "spm",
        "fsl",
    ],
)
def test_an_array_follows_its_convention_and_is_left_unchanged(convention, files, stacks):
    vectors = np.array([written_as(convention, field) for field in FIELDS], np.float32)
    before = vectors.copy()
    opened = regeval.open_fields(vectors, convention, images=files["t1"])
    np.testing.assert_allclose(opened, FIELDS, atol=1e-3)
    for fixed in (None, files["mask"]):
        found = regeval.misfit(files["t1"], vectors, fixed=fixed, convention=convention)
        expected = regeval.misfit(files["t1"], stacks["fields"], fixed=fixed)
        assert found.value == pytest.approx(float(expected.value), rel=1e-3)
    np.testing.assert_array_equal(vectors, before)


def test_an_array_runs_along_the_axes_that_the_user_holds(stacks):
    flipped = stacks["t1"].isel(x=slice(None, None, -1), y=slice(2, None))
    fields = FIELDS[:, ::-1, 2:] * np.float32([-1, 1, 1])
    for fixed in (None, flipped[:1].drop_vars("file")):
        found = regeval.misfit(flipped, fields[..., ::-1], fixed=fixed, convention="voxel-zyx")
        assert found.value == pytest.approx(
            float(regeval.misfit(flipped, fields, fixed=fixed).value), rel=1e-3
        )


def test_a_sampling_grid_may_lead_to_an_image_of_another_size():
    moving = np.pad(LABELS[0], [(3, 1), (0, 2), (5, 0)])
    ends = voxel_indices(SHAPE) + np.array([3, 0, 5])
    grid = Tensor(((2 * ends + 1) / moving.shape - 1)[None, ..., ::-1])
    truth = {"fixed_labels": LABELS[0], "moving_labels": moving}
    result = regeval.compare_pairs(
        LABELS[0], moving, {"net": grid}, convention="grid-sample", **truth
    )
    assert result.dice.item() == 1


@QUIETLY
def test_one_tools_convention_for_all_is_for_its_files_and_not_for_arrays(files):
    def scores(convention):
        fields = {"files": files["fields"], "arrays": FIELDS}
        return regeval.compare_pairs(
            files["mask"], files["t1"], fields, convention=convention
        ).misfit

    with pytest.warns(InputWarning, match="the arrays of arrays as displacements in voxels"):
        of_files, of_arrays = scores("itk")
    assert of_arrays == pytest.approx(float(of_files), rel=1e-3)


def simpleitk_transforms(reference):
    centre = reference.TransformContinuousIndexToPhysicalPoint([size / 2 for size in SHAPE])
    rigid = sitk.Euler3DTransform(centre, 0.05, -0.03, 0.08, (1, -2, 1.5))
    spline = sitk.BSplineTransformInitializer(reference, [2, 2, 2])
    spline.SetParameters(
        np.random.default_rng(0).normal(0, 2, len(spline.GetParameters())).tolist()
    )
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetReferenceImage(reference)
    dense = sitk.DisplacementFieldTransform(sampler.Execute(spline))
    return {
        "rigid": rigid,
        "spline": spline,
        "dense": dense,
        "composite": sitk.CompositeTransform([rigid, dense]),
    }


@pytest.mark.parametrize("kind", ["rigid", "spline", "dense", "composite"])
def test_a_simpleitk_transform_gives_what_simpleitk_resamples(kind, files):
    image = sitk.ReadImage(files["t1"][0])
    transform = simpleitk_transforms(image)[kind]
    expected = sitk.Resample(image, transform)
    found = regeval.warp(image, transform, fill=0)
    inner = np.s_[3:-3, 3:-3, 3:-3]
    np.testing.assert_allclose(
        found[0][inner], sitk.GetArrayFromImage(expected).T[inner], atol=0.05
    )
    result = regeval.compare_pairs(expected, image, {kind: transform}, pictures=False)
    assert result.correlation.item() > 0.999


def test_transforms_in_a_list_are_applied_in_turn(files):
    image = sitk.ReadImage(files["t1"][0])
    transforms = simpleitk_transforms(image)
    in_turn = regeval.warp(image, [[transforms["dense"], transforms["rigid"]]])
    np.testing.assert_allclose(in_turn, regeval.warp(image, transforms["composite"]), atol=0.05)


def test_a_warp_that_was_loaded_without_its_affine_is_warned_of(tmp_path):
    save_field(FIELDS[0], AFFINE, tmp_path / "s1Warp.nii.gz")
    sitk.WriteTransform(sitk.AffineTransform(3), tmp_path / "s0GenericAffine.mat")
    with pytest.warns(InputWarning, match="s0GenericAffine.mat beside it is not applied"):
        regeval.open_fields(nib.load(tmp_path / "s1Warp.nii.gz"))


class Scan:
    pass


@pytest.mark.parametrize("name", CALLS)
def test_anything_else_is_refused_by_its_type_with_what_is_accepted(name):
    with pytest.raises(InputError, match=r"of type .*Scan\. Give .*nibabel, SimpleITK or ANTsPy"):
        CALLS[name](lambda key, single=False: Scan())


@pytest.mark.parametrize("given", [7, b"t1", [Scan(), Scan()], {"a": None}, {"a": 1.5}, range(3)])
@pytest.mark.parametrize("place", ["images", "labels", "fields", "mask"])
def test_every_argument_of_a_comparison_refuses_what_is_no_image(given, place):
    good = {"images": IMAGES, "labels": LABELS, "fields": FIELDS, "mask": None}
    images, labels, fields, mask = (good | {place: given}).values()
    truth = {"fixed_labels": LABELS[0], "moving_labels": labels}
    with pytest.raises(InputError):
        regeval.compare_pairs(IMAGES[0], images, {"m": fields}, mask, **truth)
    with pytest.raises(InputError):
        regeval.compare(images, labels, fields={"m": fields}, mask=mask)


@QUIETLY
@pytest.mark.parametrize(
    ("fields", "convention", "message"),
    [
        (sitk.TranslationTransform(3), "ants", "is in millimetres, but .* no orientation metadata"),
        (FIELDS[0], "fsl", "needs a reference image with orientation metadata"),
        (FIELDS[0], "grid_sample", "Did you mean 'grid-sample'"),
        (FIELDS[0, 1:], "voxel-zyx", "wrong grid"),
    ],
)
def test_what_plain_arrays_cannot_be_placed_by_is_refused(fields, convention, message):
    with pytest.raises(InputError, match=message):
        regeval.compare_pairs(IMAGES[0], IMAGES[1], {"m": fields}, convention=convention)


def test_an_image_of_several_components_is_not_taken_for_several_subjects():
    colours = np.random.default_rng(0).integers(0, 255, (9, 8, 3), np.uint8)
    picture = sitk.GetImageFromArray(colours, isVector=True)
    with pytest.raises(InputError, match="colour image"):
        regeval.open_stack(picture)
    luminance = colours @ [0.2125, 0.7154, 0.0721]
    np.testing.assert_allclose(regeval.open_stack(picture, colour=True)[0], luminance.T, rtol=1e-5)
    with pytest.raises(InputError, match="3 values a voxel"):
        regeval.open_stack(sitk.GetImageFromArray(FIELDS[0], isVector=True))
