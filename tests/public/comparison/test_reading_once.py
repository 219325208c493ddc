"""The one pass: each file is read once, and what it leaves is what the plain measures give."""

import warnings
from pathlib import Path

import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from helpers import group, oblique_affine, phantom, pulled, save_field, save_group, smooth_field

import regeval
from regeval import InputWarning

SHAPE = (26, 30, 22)
N = 5
ORIGINALS = np.array([pulled(phantom(SHAPE)[0], smooth_field(SHAPE, 1, 5, s)) for s in range(N)])
LABELS = np.digitize(ORIGINALS, [50, 100]).astype(np.uint8)
FIELDS = {
    name: np.array([smooth_field(SHAPE, size, 3, 10 + seed) for seed in range(N)])
    for name, size in {"mild": 0.5, "wild": 3}.items()
}
COMPARE = "compare --originals t1 --original-labels seg --fields mild=mild --fields wild=wild"

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture
def reads(reads):
    """With the group written as files."""
    save_group(Path("t1"), ORIGINALS)
    save_group(Path("seg"), LABELS)
    save_group(Path(), LABELS[:1], name="atlas.nii.gz")
    save_group(Path(), ORIGINALS[:1], name="template.nii.gz")
    holed = FIELDS["mild"].copy()
    holed[1, :9] = np.nan
    for name, fields in {**FIELDS, "holed": holed}.items():
        for index, field in enumerate(fields, 1):
            save_field(field, oblique_affine(), Path(name, f"sub-0{index}.nii.gz"))
    return reads


# Another reading of random fields may well match the images better.
has_random_fields = pytest.mark.filterwarnings("ignore:.* may be misread")


def quietly(function, *arguments, **settings):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return function(*arguments, **settings)


def compared(fields, images=ORIGINALS, labels=LABELS, **settings):
    stacks = dict.fromkeys(fields, images), dict.fromkeys(fields, labels)
    return quietly(regeval.compare, *stacks, fields=fields, n_samples=2000, **settings)


@pytest.mark.parametrize(
    ("line", "n_files"),
    [
        (f"{COMPARE} --regions atlas.nii.gz --mask template.nii.gz --out out", 4 * N + 2),
        (f"{COMPARE} --fields holed=holed --weighting complexity", 5 * N),
        (f"{COMPARE} --mask atlas.nii.gz --drawn-on sub-02 --landmarks points", 4 * N + 1),
        ("compare a=t1 --labels a=seg --weighting complexity", 2 * N),
        ("score t1 --labels seg --fields mild", 3 * N),
        (
            "metrics seg --fields mild --reference atlas.nii.gz --images t1 --reference-image "
            "template.nii.gz --inverse wild --truth holed --landmarks points "
            "--reference-landmarks points/sub-01.csv",
            5 * N + 2,
        ),
    ],
)
def test_each_file_is_read_once(cli, reads, line, n_files):
    Path("points").mkdir()
    for index in range(N):
        Path(f"points/sub-0{index + 1}.csv").write_text("x,y,z\n-11,8,5\n")
    status, _, err = cli(*line.split())
    assert status == 0, err
    assert list(reads.values()) == [1] * n_files


@has_random_fields
def test_robust_specificity_reads_each_file_once(reads):
    regeval.robust_specificity(regeval.open_subjects("t1"), regeval.open_fields("mild"))
    assert list(reads.values()) == [1] * 2 * N


def test_a_file_that_holds_the_whole_group_is_read_once(cli, reads):
    nib.save(nib.Nifti1Image(np.moveaxis(ORIGINALS, 0, -1), oblique_affine()), "all.nii.gz")
    assert cli("score", "all.nii.gz", "--fields", "mild")[0] == 0
    assert reads["all.nii.gz"] == 1


@has_random_fields
def test_the_numbers_are_those_of_the_plain_measures_on_warped_images():
    mask = ORIGINALS.mean(axis=0) > 5
    result = compared(FIELDS, mask=mask, regions=LABELS[0], weighting="complexity")
    for name, fields in FIELDS.items():
        own = result.sel(registration=name)
        images = regeval.warp(ORIGINALS, fields).values
        labels = regeval.warp(LABELS, fields).values
        expected = {
            "specificity": regeval.specificity(images, 2000, mask=mask).value,
            "generalisation": regeval.generalisation(images, 2000, mask=mask).value,
            "overlap": regeval.generalised_overlap(labels, "complexity", images, mask=mask).value,
            "robust_specificity": regeval.robust_specificity(
                ORIGINALS, fields, 2000, mask=mask
            ).value,
            "folded_share": (regeval.jacobian_determinant(fields) <= 0).mean(),
        }
        for measure, value in expected.items():
            assert float(own[measure]) == pytest.approx(float(value), rel=1e-5), measure

        inside = images[:, mask].astype(float)
        normalised = ((images.T - inside.mean(axis=1)) / inside.std(axis=1)).T
        np.testing.assert_allclose(own.mean_image, normalised.mean(axis=0), atol=1e-5)
        np.testing.assert_allclose(own.variance_image, normalised.var(axis=0, ddof=1), atol=1e-5)
        region = mask & (LABELS[0] == 2)
        alone = regeval.specificity(normalised, 2000, mask=region, normalise=False).value
        assert float(own.region_specificity.sel(region=2)) == pytest.approx(float(alone), rel=1e-5)
        steps = [np.diff(np.where(mask, normalised, np.nan), axis=axis) for axis in (1, 2, 3)]
        squares = sum(np.nansum(step**2, axis=(1, 2, 3)) for step in steps)
        assert float(own.sharpness) == pytest.approx(np.sqrt(squares / mask.sum()).mean())
    assert result.folded_share.sel(registration="wild") > 0


def test_files_in_any_order_of_subjects_give_what_arrays_do(reads):
    from_files = {name: regeval.open_fields(name) for name in FIELDS}
    images = regeval.open_stack("t1")
    labels = regeval.open_labels("seg")
    expected = compared(
        {k: v.compute().copy(data=FIELDS[k]) for k, v in from_files.items()},
        images.copy(data=ORIGINALS),
        labels.copy(data=LABELS),
    )
    from_files["wild"] = from_files["wild"][::-1]
    with dask.config.set(scheduler="synchronous"):
        found = compared(from_files, images[[2, 0, 1, 4, 3]], labels[::-1])
    xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("weighting", ["inverse_volume", "complexity"])
def test_a_voxel_that_is_nan_for_one_method_is_left_out_of_every_measure(weighting):
    holed = FIELDS["mild"].copy()
    holed[2, :10] = np.nan
    fields = {"whole": FIELDS["mild"], "holed": holed}
    result = compared(fields, regions=LABELS[0], weighting=weighting)
    known = np.isfinite(holed[2, ..., 0])
    masked = compared({"whole": FIELDS["mild"]}, mask=known, regions=LABELS[0], weighting=weighting)
    measures = ["specificity", "generalisation", "robust_specificity", "overlap", "coverage"]
    for measure in [*measures, "region_specificity", "sharpness", "foreground_share"]:
        whole, with_hole = result[measure].values
        np.testing.assert_allclose(with_hole, whole, rtol=1e-6, err_msg=measure)
        np.testing.assert_allclose(whole, masked[measure][0], rtol=0.01, err_msg=measure)
    np.testing.assert_allclose(*result.misfit, rtol=1e-3)
    assert result.n_voxels == known.sum()
    assert not result.winner


def test_nan_in_registered_images_is_left_out_of_another_methods_overlap():
    holed = ORIGINALS.copy()
    holed[0, :10] = np.nan
    with pytest.warns(InputWarning, match="subject 0 in holed"):
        result = regeval.compare({"a": ORIGINALS, "holed": holed}, {"a": LABELS}, diagnose=False)
    expected = regeval.generalised_overlap(LABELS[:, 10:]).value
    assert float(result.overlap[0]) == pytest.approx(float(expected))


def test_fuzzy_labels_give_what_warp_and_overlap_do():
    fuzzy = regeval.open_labels(np.eye(3, dtype="f4")[LABELS][..., 1:], fuzzy=True)
    result = compared({"mild": FIELDS["mild"]}, labels=fuzzy)
    expected = regeval.generalised_overlap(LABELS, fields=FIELDS["mild"]).value
    assert result.overlap.item() == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{"power": 2}, {"k": 3}, {"n_modes": 2}, {"normalise": False}, {"components": list("aaabbb")}],
)
def test_a_region_that_is_everything_follows_every_setting(settings):
    images = group(6)[0] * np.arange(1, 7)[:, None, None, None]
    everything = np.ones(images.shape[1:], int)
    result = regeval.compare({"a": images}, regions=everything, n_samples=2000, **settings)
    assert result.region_specificity.item() == pytest.approx(result.specificity.item(), rel=1e-5)
