"""A real LTA file, on the grids that it states."""

import warnings

import nibabel as nib
import numpy as np
import pytest

import regeval
from regeval import open_fields
from regeval.io.transforms.freesurfer import _volume_info


@pytest.mark.parametrize("space", ["scanner", "fsnative"])
def test_a_real_affine_is_the_same_as_lta_flirt_and_itk(real_data, tmp_path, space):
    stem = real_data / f"transforms/affines/from-{space}_to-bold_mode-image"
    lta = stem.with_suffix(".lta")
    paths = {}
    for which in ("src", "dst"):
        header = _volume_info(lta, lta.read_text(), which)
        paths[which] = tmp_path / f"{which}.nii.gz"
        nib.save(nib.Nifti1Image(np.zeros(header.shape, np.uint8), header.affine), paths[which])
    how = {"images": regeval.open_stack(paths["src"]), "reference": paths["dst"]}
    cut = {axis: slice(None, None, 16) for axis in "xyz"}
    with warnings.catch_warnings(action="error"):
        expected = open_fields(lta, **how).isel(cut).values
        for ending, convention in ((".tfm", "itk"), (".fsl", "fsl")):
            found = open_fields(stem.with_suffix(ending), convention, **how).isel(cut)
            np.testing.assert_allclose(found, expected, atol=0.01)
