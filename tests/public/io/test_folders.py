"""Folders as tools leave them, and tables that name the files."""

import json
import locale
import re
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from chains import AFFINE, SHIFTS, X, itk_affine, itk_field, save, save_itk_affine
from helpers import group
from PIL import Image

import regeval
from regeval import InputError, InputWarning

IMAGES, LABELS = group(12, X.shape[:3])


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def paired(cli, line):
    status, out, err = cli("inspect", *line.split(), "--json")
    assert status == 0, err
    return {name: own["subjects"] for name, own in json.loads(out)["methods"].items()}


def test_fmripreps_derivatives_with_sessions_and_runs(cli):
    scans = [
        "sub-01/anat/sub-01",
        "sub-02/ses-a/anat/sub-02_ses-a",
        "sub-02/ses-b/anat/sub-02_ses-b",
    ]
    scans.append("sub-03/anat/sub-03_run-2")
    warp = sitk.ReadImage(itk_field(Path("w.nii"), SHIFTS), sitk.sitkVectorFloat64)
    composite = sitk.CompositeTransform([itk_affine(AFFINE), sitk.DisplacementFieldTransform(warp)])
    for index, scan in enumerate(scans):
        for space in ("", "_space-MNI_res-2"):
            save(Path(f"prep/{scan}{space}_desc-preproc_T1w.nii.gz"), IMAGES[index])
            for kind in ("dseg", "desc-brain_mask", "label-GM_probseg"):
                save(Path(f"prep/{scan}{space}_{kind}.nii.gz"), LABELS[index])
        for way in ("from-T1w_to-MNI", "from-MNI_to-T1w"):
            sitk.WriteTransform(composite, f"prep/{scan}_{way}_mode-image_xfm.h5")
        save_itk_affine(Path(f"prep/{scan}_from-T1w_to-fsnative_mode-image_xfm.txt"), AFFINE)
    Path("prep/CITATION.txt").write_text("words")
    found = paired(
        cli, "done=prep --labels done=prep --originals prep --original-labels prep --fields f=prep"
    )
    for scan, done, by_fields in zip(scans, found["done"], found["f"], strict=True):
        assert done["image"] == f"prep/{scan}_space-MNI_res-2_desc-preproc_T1w.nii.gz"
        assert done["labels"] == f"prep/{scan}_space-MNI_res-2_dseg.nii.gz"
        assert by_fields["image"] == f"prep/{scan}_desc-preproc_T1w.nii.gz"
        assert by_fields["labels"] == f"prep/{scan}_dseg.nii.gz"
        assert by_fields["transform"] == f"prep/{scan}_from-T1w_to-MNI_mode-image_xfm.h5"
    save(Path(f"prep/{scans[0]}_space-OASIS_desc-preproc_T1w.nii.gz"), IMAGES[0])
    with pytest.raises(InputError, match=r"several kinds.*space-OASIS.*pattern"):
        regeval.open_stack("prep")


@pytest.mark.parametrize(
    ("prefix", "warped"),
    [
        ("{name}_", "{name}_Warped"),
        ("{name}", "{name}Warped"),
        ("T_{name}{n}", "T_template0{name}{n}WarpedToTemplate"),
        ("T_{name}.nii.gz{n}", "T_template0{name}.nii.gz{n}WarpedToTemplate"),
        ("T_input{n:04d}-{name}-", "T_input{n:04d}-modality0-{name}-WarpedToTemplate"),
    ],
)
def test_the_folders_of_ants_scripts(cli, prefix, warped):
    names = [
        f"sub-{number}" for number in (101, 102, 105, 107, 110, 111, 112, 120, 121, 130, 141, 151)
    ]
    for n, name in enumerate(names):
        own = "ants/" + prefix.format(name=name, n=n)
        save(Path(f"t1/{name}_T1w.nii.gz"), IMAGES[n])
        itk_field(Path(f"{own}1Warp.nii.gz"), SHIFTS)
        itk_field(Path(f"{own}1InverseWarp.nii.gz"), -SHIFTS)
        save_itk_affine(Path(f"{own}0GenericAffine.mat"), AFFINE)
        save(Path(f"ants/{warped.format(name=name, n=n)}.nii.gz"), IMAGES[n])
        if "Template" not in warped:
            save(Path(f"{own}InverseWarped.nii.gz"), IMAGES[n])
    if "Template" in warped:
        save(Path("ants/T_template0.nii.gz"), IMAGES[0])
        itk_field(Path("ants/T_template0warp.nii.gz"), SHIFTS)
        save_itk_affine(Path("ants/T_template0GenericAffine.mat"), AFFINE)
    found = paired(cli, "done=ants --originals t1 --fields f=ants")
    assert len(found["f"]) == 12
    for done, by_fields in zip(found["done"], found["f"], strict=True):
        n = names.index(Path(by_fields["image"]).name[:7])
        own = prefix.format(name=names[n], n=n)
        assert by_fields["transform"] == f"ants/{own}1Warp.nii.gz, then {own}0GenericAffine.mat"
        assert done["image"] == f"ants/{warped.format(name=names[n], n=n)}.nii.gz"


def write_series(folder, volume, uid, ending=".dcm", gaps=None):
    folder.mkdir(parents=True, exist_ok=True)
    encoding = locale.setlocale(locale.LC_CTYPE)
    writer = sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")
    for k in range(volume.shape[2]):
        image = sitk.GetImageFromArray(volume[:, :, k].T.astype(np.int16))
        image.SetSpacing((0.8, 1.1))
        tags = {"0008|0060": "CT", "0020|000e": uid, "0020|0037": "1\\0\\0\\0\\1\\0"}
        tags["0020|0032"] = f"-5\\7\\{2.5 * (k + (gaps or {}).get(k, 0))}"
        for tag, value in tags.items():
            image.SetMetaData(tag, value)
        # Names run against the positions, which are what must count.
        writer.SetFileName(str(folder / f"{uid[-1]}IM{99 - k}{ending}"))
        writer.Execute(image)
    locale.setlocale(locale.LC_CTYPE, encoding)  # GDCM's writer leaves it at ASCII


@pytest.mark.parametrize("ending", [".dcm", ""])
def test_dicom_series(cli, ending):
    for index in range(3):
        write_series(Path(f"scans/s{index}"), IMAGES[index], f"1.2.3.{index}", ending)
    for source in ("scans", "scans/*", "scans/*/*", sorted(Path("scans").glob("*/*"))):
        stack = regeval.open_stack(source)
        assert stack.subject.values.tolist() == ["s0", "s1", "s2"]
    np.testing.assert_array_equal(stack, IMAGES[:3])
    expected = [[-0.8, 0, 0, 5], [0, -1.1, 0, -7], [0, 0, 2.5, 0]]
    np.testing.assert_allclose(regeval.affine_of(stack)[:3], expected, atol=1e-6)
    assert cli("register", "scans", "--method", "affine", "--out", "out")[0] == 0
    write_series(Path("gap"), IMAGES[0], "1.2.4", gaps={11: 1})
    with pytest.raises(InputError, match="gap: its DICOM slices are not evenly spaced"):
        regeval.open_stack("gap")
    write_series(Path("gap"), IMAGES[0], "1.2.5")
    with pytest.raises(InputError, match=r"2 DICOM series.*dcm2niix"):
        regeval.open_stack("gap")


def test_npz_volumes_and_colour_pictures():
    for index in range(3):
        np.savez(f"s{index}.npz", vol=IMAGES[index], seg=LABELS[index])
    np.testing.assert_array_equal(regeval.open_stack("."), IMAGES[:3])
    np.testing.assert_array_equal(regeval.open_labels("*.npz"), LABELS[:3])
    assert regeval.open_stack("s0.npz").shape == (1, *IMAGES.shape[1:])
    rgb = np.uint8(IMAGES[:3, :, :, 0].transpose(1, 2, 0))
    Image.fromarray(rgb).save("a.png")
    assert regeval.open_stack(".", colour=True).file.values.tolist() == ["a.png"]
    with pytest.raises(InputError, match="--colour"):
        regeval.open_stack("a.png").compute()
    grey = sitk.GetArrayFromImage(sitk.ReadImage("a.png", sitk.sitkFloat32))
    np.testing.assert_allclose(regeval.open_stack("a.png", colour=True)[0], grey, atol=0.01)
    labels = regeval.open_labels("a.png", colour=True).values[0]
    assert f"{labels[2, 3]:06x}" == rgb[2, 3].tobytes().hex()


def test_a_table_names_each_subjects_files(cli):
    for index, name in enumerate("xyz"):
        save(Path(f"data/{name}.nii"), IMAGES[index])
        save(Path(f"data/drawn {3 - index}.nii"), LABELS[index])
    rows = ["Subject;Image;Labels", "ann;x.nii;drawn 3.nii", "bo;y.nii;", "007;z.nii;drawn 1.nii"]
    Path("data/files.csv").write_text("\r\n".join(rows), encoding="utf-8-sig")
    np.testing.assert_array_equal(regeval.open_labels("data/files.csv"), LABELS[[0, 2]])
    Path("study.yaml").write_text(
        "methods: {a: {images: data/files.csv, labels: 'data/files.csv:labels'}}"
    )
    found = paired(cli, "--study study.yaml")["a"]
    assert [(row["subject"], row.get("labels")) for row in found] == [
        ("ann", "data/drawn 3.nii"),
        ("bo", None),
        ("007", "data/drawn 1.nii"),
    ]
    with pytest.raises(InputError, match=r"no column 'mask'.*Image"):
        regeval.open_stack("data/files.csv:mask")
    Path("data/y.nii").unlink()
    with pytest.raises(InputError, match=r"files\.csv: it names y\.nii"):
        regeval.open_stack("data/files.csv")


@pytest.mark.parametrize(
    ("images", "labels"),
    [
        ("sub-01_ses-{}_T1w", "sub-02_ses-{}_dseg"),
        ("ann_visit{}", "bo_visit{}_seg"),
        ("1000_scan{}_t1", "1001_scan{}_seg"),
        ("patient07_{}_t1", "patient08_seg_{}"),
    ],
)
def test_another_subjects_visits_do_not_pair(cli, images, labels):
    for visit in range(3):
        save(Path("t1", images.format(visit) + ".nii"), IMAGES[visit])
        save(Path("seg", labels.format(visit) + ".nii"), LABELS[visit])
    status, _, err = cli("score", "t1", "--labels", "seg")
    assert status == 2 and re.search("none of the labels matches|name different subjects", err)


def test_a_subject_that_only_the_folders_name_is_noticed():
    for visit in range(3):
        save(Path(f"t1/sub-01/ses-{visit}/t1.nii"), IMAGES[visit])
        save(Path(f"seg/sub-02/ses-{visit}/seg.nii"), LABELS[visit])
    with pytest.warns(InputWarning, match="name different subjects"):
        regeval.generalised_overlap(
            regeval.open_labels("seg/*"), "complexity", regeval.open_stack("t1/*")
        )


def test_bids_names_pair_though_one_has_another_entity(cli):
    scans = ["sub-01", "sub-02_run-1", "sub-03_ses-2"]
    for index, scan in enumerate(scans):
        save(Path(f"t1/{scan}_T1w.nii"), IMAGES[index])
        save(Path(f"seg/{scan[:6]}.nii"), LABELS[index])
    rows = paired(cli, "a=t1 --labels a=seg")["a"]
    assert [row["labels"] for row in rows] == [f"seg/{scan[:6]}.nii" for scan in scans]


def test_a_plain_array_pairs_by_order_whatever_the_others_are_called():
    for index in range(3):
        save(Path(f"{index}.nii"), IMAGES[index], np.eye(4))
    shifts = np.float32(0 * X + np.arange(3).reshape(3, 1, 1, 1, 1))
    expected = regeval.warp(IMAGES[[2, 0, 1]], shifts)
    named = xr.DataArray(
        IMAGES[[2, 0, 1]], dims=("subject", "x", "y", "z"), coords={"subject": list("201")}
    )
    for images in (regeval.open_stack(["2.nii", "0.nii", "1.nii"]), named):
        np.testing.assert_allclose(regeval.warp(images, shifts), expected)
    # Stacks keep their numbers through a selection.
    opened = regeval.warp(regeval.open_stack(IMAGES[:3])[[2, 0, 1]], regeval.open_fields(shifts))
    np.testing.assert_allclose(opened, regeval.warp(IMAGES[:3], shifts))


def test_a_folder_without_images_says_what_it_does_hold():
    save(Path("deep/a/b/c.nii"), IMAGES[0])
    with pytest.raises(InputError, match=r'lie deeper.*"deep/\*/\*"'):
        regeval.open_stack("deep")
    Path("other").mkdir()
    Path("other/a.mif").touch()
    with pytest.raises(InputError, match="mrconvert"):
        regeval.open_stack("other")
