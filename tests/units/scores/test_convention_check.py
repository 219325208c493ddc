"""Which readings of a field are plausible."""

from pathlib import Path

import numpy as np
import pytest
from chains import itk_field, save
from helpers import aligned_group, centred, oblique_affine, smooth_field

import regeval
from regeval.scores.convention_check import _is_plausible

SHAPE = (28, 32, 26)
N = 6
GRID = centred(oblique_affine((1.5, 2, 2.5)), SHAPE)
ORIGINALS, TRUE = aligned_group(SHAPE, N)
LABELS = np.digitize(ORIGINALS, [50, 100])
SHIFTS = TRUE @ GRID[:3, :3].T
NAMES = [f"sub-{index}" for index in range(N)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warped = regeval.warp(ORIGINALS, TRUE).values
    for index, name in enumerate(NAMES):
        save(Path(f"t1/{name}.nii"), ORIGINALS[index], GRID)
        save(Path(f"seg/{name}.nii"), LABELS[index], GRID)
        save(Path(f"done/{name}.nii"), warped[index], GRID)
        itk_field(Path(f"good/{name}.nii"), SHIFTS[index], GRID)
        itk_field(Path(f"poor/{name}.nii"), 0.1 * SHIFTS[index], GRID)


def test_small_displacements_are_not_mistaken_for_positions():
    starts = np.indices((40, 40), np.float32).reshape(2, -1)
    bends = smooth_field((40, 40), 1, 6).reshape(-1, 2).T
    assert _is_plausible(starts, starts + bends)
    assert not _is_plausible(starts, starts + 20 * bends)
