"""One record adds a measure, for groups and pairs alike."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import save_field, save_group
from public.comparison.test_one_pipeline import (
    AFFINE,
    DESIGNS,
    FIELDS,
    IMAGES,
    SHAPE,
    TEMPLATE,
    TRUE,
    compared,
)

import regeval
from regeval.comparison.evaluation import LENGTH, Measure
from regeval.comparison.registry import MEASURES

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]


@pytest.fixture
def compare_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_group(tmp_path / "t1", IMAGES, AFFINE)
    save_group(tmp_path, [TEMPLATE], AFFINE, "template.nii.gz")
    for method, fields in FIELDS.items():
        (tmp_path / method).mkdir()
        for index, field in enumerate(fields):
            save_field(field, AFFINE, tmp_path / method / f"sub-0{index + 1}.nii.gz")

    def run(line):
        status, out, err = cli("compare", "--fields=true=true", "--fields=half=half", *line.split())
        assert status == 0, err
        return out, err

    return run


def mean_step(case):
    return np.linalg.norm(case.field * case.spacing, axis=-1).mean()


@pytest.mark.parametrize("dim", DESIGNS)
def test_one_record_adds_a_measure_to_the_result_the_tables_and_the_page(
    dim, compare_files, monkeypatch, tmp_path
):
    toy = Measure("step", "mean <step>", LENGTH, features=("originals",), of_case=mean_step)
    monkeypatch.setattr("regeval.comparison.registry.MEASURES", [*MEASURES, toy])
    expected = np.array(
        [2 * np.linalg.norm(one, axis=-1).mean(axis=(1, 2)) for one in FIELDS.values()]
    )

    text, _ = compare_files(f"{DESIGNS[dim]} --out out --verbose")
    assert "Mean <step>" in text
    result = regeval.open_results("out")
    np.testing.assert_allclose(result.step_by_case.transpose(..., dim), expected, rtol=1e-4)
    np.testing.assert_allclose(result.step, expected.mean(axis=1), rtol=1e-4)
    assert result.step_rank.values.tolist() == [2, 1]
    assert result.step.attrs == {"long_name": "mean <step>", "units": "mm"}
    assert result.step_stderr.attrs["units"] == "mm"
    np.testing.assert_allclose(pd.read_csv("out/tables/comparison.csv").step, result.step)
    assert pd.read_csv("out/tables/quality.csv").step_by_case.max() == pytest.approx(
        expected.max(), 1e-4
    )
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Mean &lt;step&gt; (mm) ↓" in page
    assert f"<strong>{result.step_by_case.item(0):.3f}</strong>" in page
    printed = json.loads(compare_files(f"{DESIGNS[dim]} --json")[0])
    assert printed["methods"]["half"]["step"]["value"] == pytest.approx(expected[1].mean(), 1e-4)


@pytest.mark.parametrize("dim", DESIGNS)
def test_a_measure_of_a_case_leaves_out_what_is_nan_for_another_method(dim, monkeypatch):
    toy = Measure(
        "n_counted", "voxels", of_case=lambda case: np.isfinite(case.warped[case.mask]).sum()
    )
    monkeypatch.setattr("regeval.comparison.registry.MEASURES", [*MEASURES, toy])
    holed = 0 * TRUE
    holed[:, :4] = np.nan
    result = compared(dim, {"none": 0 * TRUE, "holed": holed})
    assert (result.n_counted_by_case == (SHAPE[0] - 4) * SHAPE[1]).all()
