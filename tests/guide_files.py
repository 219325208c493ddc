"""Small simulated files, laid out as the manual's guides expect them.

    python tests/guide_files.py GUIDE FOLDER

No tool made these transforms. Each is the true one plus an error whose size is set here.
"""

import argparse
import os
import sys
from pathlib import Path

import dicom_files
import nibabel as nib
import numpy as np
import SimpleITK as sitk
import tifffile
from helpers import DATA, pulled, smooth_field
from scipy import ndimage

import regeval

TO_LPS = np.array([-1, -1, 1])
STEP = 4  # mm
VOLUME_AFFINE = np.diag([-STEP, STEP, STEP, 1.0])
SLICE_AFFINE = np.diag([-2.0, 2, 1, 1])


def bundled(name):
    return np.asarray(nib.load(DATA / f"template_{name}.nii.gz").dataobj)[::-1]


def small_brain():
    smooth = ndimage.gaussian_filter(bundled("t1").astype(np.float32), 1.2)
    return np.pad(smooth[::STEP, ::STEP, ::STEP], 3)


def with_noise(image, seed):
    noise = np.random.default_rng(seed).normal(0, 3, image.shape)
    return np.float32(image + noise * (image > 20))


def subject_of(image, seed):
    """An image, and the true displacements in voxels from `image` to it."""
    away = smooth_field(image.shape, 1.0, 8, seed)
    return with_noise(pulled(image, away), seed), regeval.invert(away[None]).values[0]


def with_error(field, size, seed):
    return field + smooth_field(field.shape[:-1], size, 5, 100 + seed)


def new(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return path


def save(path, voxels, affine=VOLUME_AFFINE, intent="none"):
    image = nib.Nifti1Image(voxels, affine)
    image.header.set_intent(intent)
    nib.save(image, new(path))


def in_lps(vectors, affine=VOLUME_AFFINE):
    return vectors @ affine[:3, :3] * TO_LPS


def save_itk_field(path, field):
    save(path, np.float32(in_lps(field))[:, :, :, None], intent="vector")


def itk_shift(voxels):
    return sitk.AffineTransform(np.eye(3).ravel(), in_lps(np.asarray(voxels, float)))


def tools():
    """The third subject's ANTs affine has failed."""
    template = small_brain()
    save("template.nii.gz", template)
    for index in range(6):
        name = f"sub-0{index + 1}"
        image, truth = subject_of(template, index)
        save(f"t1/{name}.nii.gz", image)
        save_itk_field(f"ants/{name}_1Warp.nii.gz", with_error(truth, 0.45, index))
        affine = itk_shift([3 * (index == 2), 0, 0])
        sitk.WriteTransform(affine, f"ants/{name}_0GenericAffine.mat")
        save(f"fsl/{name}_field.nii.gz", STEP * with_error(truth, 0.1, index))
        save_itk_field(f"elastix/{name}/deformationField.nii.gz", with_error(truth, 0.5, index))


def network():
    """The network fails on the fifth pair."""
    volume = bundled("t1").astype(np.float32)
    for index in range(8):
        name = f"case{index + 1}"
        fixed = np.pad(ndimage.gaussian_filter(volume[..., 70 + 4 * index], 0.7)[::2, ::2], 6)
        moving, truth = subject_of(fixed, index)
        save(f"fixed/{name}.nii.gz", with_noise(fixed, 50 + index), SLICE_AFFINE)
        save(f"moving/{name}.nii.gz", moving, SLICE_AFFINE)
        np.save(new(f"net/{name}.npy"), with_error(truth, 2.0 if index == 4 else 0.1, index))
        np.save(new(f"baseline/{name}.npy"), with_error(truth, 0.6, index))


def fmriprep():
    """The fourth subject's normalisation and the second's coregistration have failed."""
    template = small_brain()
    save("tpl-MNI_T1w.nii.gz", template)
    for index in range(5):
        name = f"sub-0{index + 1}"
        anat = f"fmriprep/{name}/anat/{name}"
        image, truth = subject_of(template, index)
        save(f"{anat}_desc-preproc_T1w.nii.gz", image)
        save_itk_field("warp.nii", with_error(truth, 0.1, index))
        warp = sitk.DisplacementFieldTransform(sitk.ReadImage("warp.nii", sitk.sitkVectorFloat64))
        Path("warp.nii").unlink()
        chain = sitk.CompositeTransform([itk_shift([0, 3 * (index == 3), 0]), warp])
        sitk.WriteTransform(chain, f"{anat}_from-T1w_to-MNI_mode-image_xfm.h5")
        func = f"fmriprep/{name}/func/{name}_task-rest"
        other_contrast = ndimage.gaussian_filter((image > 40) * (320 - image), 0.5)
        save(f"{func}_desc-coreg_boldref.nii.gz", np.roll(other_contrast, 1, axis=0))
        found = itk_shift([1, 0, 2 * (index == 1)])
        sitk.WriteTransform(found, f"{func}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")


def radiotherapy():
    """The rigid registration finds 4 mm of a shift of 8, and the deformable one all of it."""
    affine = np.diag([-STEP, -STEP, STEP, 1.0])  # DICOM's grids are right-handed
    body = small_brain()[:, ::-1]
    ct = np.where(body > 30, body - 150, -1000)
    boxes = {"Target": ([14, 20, 18], [22, 28, 25]), "Brainstem": ([21, 30, 6], [27, 36, 16])}
    shift = np.array([2, 0, 0])
    for folder, offset in {"plan": 0 * shift, "cbct": shift}.items():
        slices = dicom_files.write_series(folder, np.roll(ct, offset, (0, 1, 2)), affine)
        moved = {name: [box + offset] for name, box in boxes.items()}
        dicom_files.write_structure_set(f"{folder}/RS.dcm", slices, moved, affine)
    to_the_plan = nib.affines.from_matvec(np.eye(3), in_lps(-shift / 2, affine))
    dicom_files.write_rigid("REG_rigid.dcm", to_the_plan)
    vectors = in_lps(with_error(np.zeros((*body.shape, 3)) + shift, 0.1, 0), affine)
    dicom_files.write_deformable("REG_deformable.dcm", vectors, affine, np.eye(4), np.eye(4))


def motion():
    """The ITK transforms are close. MCFLIRT's miss the jerk in the fifth volume."""
    reference = small_brain()
    shifts = np.random.default_rng(0).normal(0, 0.3, (6, 3))
    shifts[4, 2] += 1.5
    volumes = [ndimage.shift(reference, shift, order=1) for shift in shifts]
    save("boldref.nii.gz", reference)
    save("bold.nii.gz", with_noise(np.stack(volumes, axis=-1), 0))
    lines = ["#Insight Transform File V1.0"]
    for index, shift in enumerate(shifts):
        found = " ".join(map(str, in_lps(shift)))
        lines += [f"#Transform {index}", "Transform: AffineTransform_double_3_3"]
        lines += [f"Parameters: 1 0 0 0 1 0 0 0 1 {found}", "FixedParameters: 0 0 0"]
        to_the_reference = nib.affines.from_matvec(np.eye(3), -STEP * shift * (index != 4))
        np.savetxt(new(f"bold_mcf.mat/MAT_{index:04}"), to_the_reference)
    Path("hmc_xfm.txt").write_text("\n".join(lines) + "\n")


def cluster():
    network()
    parts = {"fixed": "nii.gz", "moving": "nii.gz", "net": "npy"}
    rows = [["subject", *parts]]
    for name in sorted(file.stem for file in Path("net").iterdir()):
        rows.append([name, *(f"{part}/{name}.{ending}" for part, ending in parts.items())])
    Path("cohort.csv").write_text("".join(",".join(row) + "\n" for row in rows))


def microscopy():
    """The second round lies 3 pixels down and 5 to the left, and one matrix misses that by 4."""
    rng = np.random.default_rng(0)
    stains = ndimage.gaussian_filter((rng.random((3, 160, 200)) < 0.02) * 3e4, (0, 2, 2))
    about = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    for number, shift in ((1, (0, 0)), (2, (3, -5))):
        planes = np.roll(stains[[0, number]], shift, (1, 2)) + rng.normal(200, 20, (2, 160, 200))
        names = {"Channel": {"Name": ["DAPI", f"marker {number}"]}}
        tifffile.imwrite(f"round{number}.ome.tif", np.uint16(planes), metadata=about | names)
    np.save("stackreg.npy", [[1, 0, -5.2], [0, 1, 3.1], [0, 0, 1]])
    np.savetxt("ecc.txt", [[1, 0, -1], [0, 1, 3]])
    fixed = rng.uniform(10, 70, (8, 2))
    points = enumerate(np.hstack([fixed + rng.normal([-2.5, 1.5], 0.2, (8, 2)), fixed]))
    rows = (",".join(f'"{cell}"' for cell in (f"Pt-{i}", "true", *row)) + "\n" for i, row in points)
    Path("landmarks.csv").write_text("".join(rows))


def own():
    """The guide's first block of Python is the user's module."""
    page = (Path(__file__).parents[1] / "docs/guides/own.md").read_text("utf-8")
    Path("my_ideas.py").write_text(page.split("```python\n")[1].split("```")[0])
    sys.path.append(str(Path.cwd()))


GUIDES = tools, network, fmriprep, radiotherapy, motion, microscopy, cluster, own
WRITERS = {one.__name__: one for one in GUIDES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guide", choices=WRITERS)
    parser.add_argument("folder", type=Path, help="a new folder")
    arguments = parser.parse_args()
    if arguments.folder.exists():
        parser.error(f"{arguments.folder} exists")
    arguments.folder.mkdir(parents=True)
    os.chdir(arguments.folder)
    WRITERS[arguments.guide]()
