"""Large cases keep within memory, and their results do not depend on the slabs."""

import gc
import gzip
import subprocess
import sys
import threading
import time
from functools import partial

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import xarray as xr
from duels import textured_pairs
from helpers import oblique_affine, save_field, save_image, smooth_field
from scipy import ndimage

import regeval
from regeval.engine import memory
from regeval.engine.tasks import compute, task
from regeval.scores.image_stats import similarities

GB = 10**9
AFFINE = oblique_affine()


@pytest.fixture
def use_thin_slabs(monkeypatch):
    """Files of over 13 kB are then read in slabs too."""
    return lambda: monkeypatch.setattr(memory, "SLAB_VOXELS", 100)


@pytest.mark.parametrize("shape", [(48, 40), (24, 22, 18)], ids=["2D", "3D"])
def test_a_comparison_does_not_depend_on_the_slabs(shape, use_thin_slabs):
    fixed, moving, true = textured_pairs(shape, 1)
    moving[0, :3] = np.nan
    fields = {"shifted": true + 3}
    whole = regeval.compare_pairs(fixed, moving, fields)
    error = regeval.estimate_error(fixed[0], moving[0], true[0]).error
    use_thin_slabs()
    xr.testing.assert_allclose(regeval.compare_pairs(fixed, moving, fields), whole, rtol=1e-5)
    xr.testing.assert_equal(regeval.estimate_error(fixed[0], moving[0], true[0]).error, error)


@pytest.mark.filterwarnings("ignore::regeval.InputWarning")
@pytest.mark.parametrize("kind", ["fields", "warped", "two contrasts", "group"])
def test_no_finished_case_waits_for_the_garbage_collector(kind, tmp_path):
    """It counts objects and not bytes, so large cases in cycles would pile up."""
    fixed, moving, true = textured_pairs((48, 40), 3)
    fields = {"true": true, "shifted": true + 3}
    settings = {"pictures": True, "mask": np.s_[8:40, 8:32], "tolerance": 2, "cache": tmp_path}
    calls = {
        "fields": partial(regeval.compare_pairs, fixed, moving, fields, **settings),
        "warped": partial(regeval.compare_pairs, fixed, moving, warped={"still": moving}),
        "two contrasts": partial(regeval.compare_pairs, fixed, np.cos(moving / 20), fields),
        "group": partial(regeval.compare, moving, fields=fields, pictures=True),
    }
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        calls[kind]()
        gc.collect()
        kinds = set(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not {one for one in kinds if str(one.__module__).startswith("regeval")}


@pytest.mark.parametrize("order", "CF")
def test_similarities_in_slabs_are_numpys_and_scipys(order, use_thin_slabs):
    rng = np.random.default_rng(0)
    fixed = np.asarray(rng.normal(5, 2, (11, 9, 8)), "f4", order)
    image = np.float32(fixed**2 + rng.normal(0, 9, fixed.shape))
    counted = rng.random(fixed.shape) < 0.7
    use_thin_slabs()
    found = similarities(fixed, image, counted, np.ones_like(counted))

    def covariance(a, b):
        mean_a, mean_b, product = (ndimage.uniform_filter(1.0 * one, 5) for one in (a, b, a * b))
        return product - mean_a * mean_b

    local = covariance(fixed, image) / np.sqrt(covariance(fixed, fixed) * covariance(image, image))
    joint = np.histogram2d(fixed[counted], image[counted], 32)[0] / counted.sum()
    ratios = joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)).clip(1e-12)
    expected = {
        "correlation": np.corrcoef(fixed[counted], image[counted])[0, 1],
        "local_correlation": local[counted].mean(),
        "mutual_information": (joint * np.log(ratios.clip(1e-12))).sum(),
    }
    assert found == pytest.approx(expected, rel=1e-4)


def test_transforms_are_read_and_sampled_alike_in_slabs(tmp_path, use_thin_slabs):
    shape = (20, 18, 16)
    field = smooth_field(shape, 1)
    reference = tmp_path / "reference.nii"
    save_image(np.float32(field[..., 0]), AFFINE, reference)
    save_field(field, AFFINE, tmp_path / "warp.nii.gz")
    save_field(field[::2, ::2, ::2], AFFINE @ np.diag([2, 2, 2, 1]), tmp_path / "coarse.nii")
    sitk.WriteTransform(sitk.Euler3DTransform((0, 0, 0), 0.1, 0, 0.2), str(tmp_path / "turn.tfm"))
    spline = sitk.BSplineTransformInitializer(sitk.ReadImage(str(reference)), (2, 2, 2))
    spline.SetParameters(np.sin(np.arange(spline.GetNumberOfParameters())))
    sitk.WriteTransform(spline, str(tmp_path / "spline.h5"))
    np.save(tmp_path / "last.npy", np.float64(field))
    np.save(tmp_path / "first.npy", np.ascontiguousarray(np.moveaxis(field, -1, 0)))
    np.savez_compressed(tmp_path / "fortran.npz", np.asfortranarray(field))

    def opened():
        files = sorted(set(tmp_path.iterdir()) - {reference})
        conventions = ["voxel" if ".np" in file.name else "ants" for file in files]
        with pytest.warns(regeval.InputWarning, match="interpolated"):
            return [
                regeval.open_fields(file, convention, reference=reference, affines=None).values
                for file, convention in zip(files, conventions, strict=True)
            ]

    whole = opened()
    use_thin_slabs()
    np.testing.assert_allclose(opened(), whole, atol=1e-4)


@pytest.mark.parametrize("damage", ["cut short", "a wrong checksum"])
def test_damage_is_noticed_in_slabs(damage, tmp_path, use_thin_slabs):
    voxels = np.random.default_rng(0).random((20, 20, 20), np.float32)
    content = nib.Nifti1Image(voxels, AFFINE).to_bytes()
    packed = gzip.compress(content[:-9] if damage == "cut short" else content)
    file = tmp_path / "image.nii.gz"
    file.write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    use_thin_slabs()
    with pytest.raises(regeval.InputError, match=r"image\.nii\.gz: the file is truncated or dam"):
        regeval.open_stack(file).load()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "LIMIT"}),
        ("0::/job/step", {"job/memory.max": "LIMIT", "job/step/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "LIMIT"}),
    ],
    ids=["a container", "a job", "an older container"],
)
def test_the_limit_of_a_container_or_a_job_decides(groups, files, tmp_path, monkeypatch):
    used = memory.psutil.Process().memory_info()
    limit = used.rss - getattr(used, "shared", 0) + GB // 2
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.replace("LIMIT", str(limit)) + "\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.cases_at_once(memory.Need("a pair", 0.1 * GB, 0.2 * GB)) == 2
    assert memory.cases_at_once(memory.Need("a pair", 0.4 * GB, 0.9 * GB)) == 1
    with pytest.raises(regeval.InputError, match=r"a pair needs 0\.7 to 0\.9 GB .* for 0\.5 GB"):
        memory.cases_at_once(memory.Need("a pair", 0.7 * GB, 0.9 * GB))


def test_one_at_a_time_means_that_no_tasks_overlap():
    busy = threading.Lock()

    def is_alone():
        has_it = busy.acquire(blocking=False)
        time.sleep(0.02)
        if has_it:
            busy.release()
        return has_it

    assert all(compute([task(is_alone) for _ in range(6)], most_at_once=1))


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_pair_that_cannot_fit_is_refused_before_it_is_read(tmp_path):
    for name, shape in {"a.nii": (900, 900, 900), "warp.nii": (900, 900, 900, 1, 3)}.items():
        header = nib.Nifti1Image(np.broadcast_to(np.int8(0), shape), np.eye(4)).header
        header.set_data_offset(352)
        with (tmp_path / name).open("wb") as file:
            header.write_to(file)
            file.truncate(352 + np.prod(shape))  # a hole takes no disk
    words = "compare --fixed a.nii --moving a.nii --fields m=warp.nii"
    command = f'ulimit -d 4000000; exec "$0" -m regeval {words}'
    how = {"cwd": tmp_path, "capture_output": True, "text": True}
    ran = subprocess.run(["sh", "-c", command, sys.executable], **how)
    assert ran.returncode == 2
    assert "900x900x900" in ran.stderr
    assert "needs 17.5 to " in ran.stderr
