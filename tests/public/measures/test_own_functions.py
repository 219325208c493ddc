"""A user's functions go in wherever a name does, and further dimensions broadcast."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from duels import textured_pairs
from helpers import ROOT, smooth_noise

import regeval
from regeval.report.page import save_comparison
from regeval.studies import algorithms, appearance_comparison

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (40, 32)
BASE = 100 + 25 * smooth_noise(SHAPE, 2)
IMAGES = np.float32([BASE + 5 * smooth_noise(SHAPE, 2, seed) for seed in range(1, 6)])


def euclidean(a, b):
    a -= b  # which must harm nothing
    return np.linalg.norm(a)


def reach(case):
    return abs(case.field).mean()


@pytest.mark.parametrize("measure", [regeval.specificity, regeval.generalisation])
@pytest.mark.parametrize(
    "how", [{}, {"mask": BASE > 100, "power": 2}, {"normalise": False, "k": 2, "n_modes": 2}]
)
def test_a_euclidean_distance_gives_what_l2_does(measure, how):
    own = measure(IMAGES, 300, distance=euclidean, **how)
    xr.testing.assert_allclose(own, measure(IMAGES, 300, "l2", **how), rtol=1e-4)
    assert own.norm == "euclidean"


def test_a_distance_serves_any_model():
    model = regeval.TextureModel(IMAGES)
    own = regeval.specificity(IMAGES, 50, model=model, distance=euclidean)
    xr.testing.assert_allclose(own, regeval.specificity(IMAGES, 50, "l2", model=model))


def test_a_method_gets_the_images_as_they_are_and_its_field_is_kept_with_its_folds():
    folded = np.float32(3 * np.random.default_rng(0).normal(size=(*SHAPE, 2)))
    seen = []

    def mine(fixed, moving, spacing):
        seen.append((fixed, moving, spacing))
        return folded

    fields = regeval.register(IMAGES[:2], mine, reference="0", align="none", spacing=(2, 3))
    np.testing.assert_allclose(fields, [0 * folded, folded], atol=1e-4)
    ((fixed, moving, spacing),) = seen
    np.testing.assert_allclose([fixed, moving], IMAGES[:2], rtol=1e-5)
    assert spacing.tolist() == [2, 3] and fields.method == "mine"


def test_a_method_starts_from_the_affine():
    rows, columns = np.indices((60, 60))
    blobs = [np.exp(-((rows - row) ** 2 + (columns - 30) ** 2) / 50) for row in (28, 33)]

    def one_more(fixed, moving):
        assert np.abs(fixed - moving).max() < 0.05
        return np.full((60, 60, 2), [0, 1])

    (field,) = regeval.register_pairs(*blobs, one_more).values()
    np.testing.assert_allclose(field[28, 30], [5, 1], atol=0.15)


def test_what_a_function_gave_is_never_resumed(tmp_path):
    fixed, moving, true = textured_pairs(SHAPE, 1)
    version = [1.0]

    def method(fixed, moving):
        return np.full((*SHAPE, 2), version[0])

    for version[0] in (1.0, 2.0):
        fields = regeval.register(IMAGES[:2], method, reference="0", align="none", cache=tmp_path)
        measures = {"version": lambda case: version[0]}
        result = regeval.compare_pairs(
            fixed, moving, {"a": true}, measures=measures, cache=tmp_path
        )
        assert float(fields[1].mean()) == pytest.approx(version[0]) == result.version.item()


def broken(*arguments):
    return 1 / 0


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (broken, "ZeroDivisionError"),
        (lambda *_: np.zeros((2, *SHAPE)), r"shape \(2, 40, 32\)"),
        (lambda *_: None, "returned None"),
    ],
)
def test_a_failure_names_the_function_and_the_case(function, cause):
    function.__name__ = "mine"
    named = {f"scan {index}": image for index, image in enumerate(IMAGES)}
    zero = {"none": np.zeros((5, *SHAPE, 2))}
    calls = [
        lambda: regeval.register(named, function),
        lambda: regeval.specificity(named, 10, distance=function),
        lambda: regeval.compare(named, fields=zero, measures={"m": function}),
        lambda: regeval.compare_pairs(BASE, named, zero, measures={"m": function}, diagnose=False),
    ]
    for call in calls:
        with pytest.raises(regeval.InputError, match=rf"mine.*scan \d.*{cause}"):
            call()


@pytest.mark.parametrize("name", ["dice", "score", "winner", "pair", "a/b", "misfit_rank", 3])
def test_a_measure_cannot_take_the_place_of_regevals_own(name):
    with pytest.raises(regeval.InputError, match="measure"):
        regeval.compare({"a": IMAGES}, measures={name: reach})


@pytest.mark.parametrize("design", ["pairs", "group"])
def test_a_measure_is_in_the_result_the_tables_and_the_page(design, tmp_path):
    sizes = np.arange(1, 6)[:, None, None, None] / 4
    fields = {"far": np.ones((5, *SHAPE, 2)) * sizes, "none": np.zeros((5, *SHAPE, 2))}
    cases = {}

    def spy(case):
        cases[case.name, bool(case.field.any())] = case
        return case.spacing[1]

    how = {"measures": {"<reach> & co": reach, "spy": spy}, "spacing": (2, 3), "pictures": True}
    if design == "pairs":
        result = regeval.compare_pairs(BASE, IMAGES, fields, **how)
    else:
        result = regeval.compare(IMAGES, fields=fields, **how)
    np.testing.assert_allclose(result["<reach> & co_by_case"][0], sizes.ravel())
    assert result["<reach> & co"].values.tolist() == [0.75, 0] and (result.spy == 3).all()
    case = cases["3", True]
    np.testing.assert_allclose(case.moving, IMAGES[3])
    np.testing.assert_allclose(case.warped[:-1, :-1], IMAGES[3, 1:, 1:], rtol=1e-5)
    assert case.mask[:-1, :-1].all() and np.isfinite(case.warped).all()
    expected = BASE if design == "pairs" else IMAGES.mean(axis=0)
    np.testing.assert_allclose(cases["3", False].fixed, expected, rtol=1e-5)

    save_comparison(result, tmp_path)
    stored = regeval.open_results(tmp_path)
    assert "| 0.750 " in regeval.paper_table(stored).to_markdown()
    assert pd.read_csv(tmp_path / "tables/quality.csv")["<reach> & co_by_case"].max() == 1.25
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;reach&gt; &amp; co" in page and "<reach>" not in page


def along(dim, names, stacks):
    return xr.concat(stacks, pd.Index(names, name=dim))


@pytest.mark.parametrize("measure", [regeval.specificity, regeval.generalisation])
def test_further_dimensions_give_what_a_loop_does(measure):
    stack = regeval.open_stack(IMAGES)
    by_method = along("method", ["a", "b"], [stack, stack**3])
    both = along("instance", [7, 3, 5], [by_method.roll(x=n) for n in range(3)])
    both = both.transpose("subject", "method", "x", "instance", "y")
    result = measure(both, 200, mask=BASE > 100)
    assert result.value.dims == ("method", "instance")
    for place in ({"method": "a", "instance": 7}, {"method": "b", "instance": 5}):
        expected = measure(both.sel(place, drop=True), 200, mask=BASE > 100)
        xr.testing.assert_identical(result.sel(place, drop=True), expected)


def test_overlap_broadcasts_over_labels_or_fields():
    labels = regeval.open_labels(np.digitize(IMAGES, [90, 110]))
    without_one = labels.where(labels != 1, 0)
    result = regeval.generalised_overlap(along("atlas", ["all", "few"], [labels, without_one]))
    assert result.value.values.tolist() == [
        regeval.generalised_overlap(one).value for one in (labels, without_one)
    ]
    assert result.label_value.sel(atlas="few").isnull().values.tolist() == [True, False]
    pulls = [regeval.perturb(IMAGES, size).pull for size in (0.5, 1)]
    result = regeval.generalised_overlap(labels, fields=along("size", [0.5, 1], pulls))
    assert result.value.sel(size=1) == regeval.generalised_overlap(labels, fields=pulls[1]).value


@pytest.mark.parametrize("order", [1, -1])
def test_an_array_may_stand_among_the_comparisons_fields(order):
    stack = regeval.open_stack(IMAGES, spacing=2)
    affine = regeval.register(stack, "affine")
    fields = dict([("affine", affine), ("array", affine.to_numpy())][::order])
    results, _ = algorithms.comparison_study(stack, None, fields, 500, 0)
    assert results.specificity[0] == pytest.approx(results.specificity[1].item(), rel=1e-3)
    assert appearance_comparison.voronoi_populations(stack, fields, 10, 0).sum() == 40
    assert appearance_comparison.by_modes(stack, fields, [2], 1.5, 10, 0).sizes["registration"] == 2


def test_a_run_is_repeated_when_a_module_that_its_function_imports_changes(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    (tmp_path / "study/idea.py").write_text("import helper\ndef m(case): return helper.VALUE\n")
    (tmp_path / "study/sweep.yaml").write_text(
        "notebook: validation\ngrid: {measures: ['idea:m']}\nparameters: {group_sizes: [3], "
        "displacements: [1], n_instances: 2, n_samples: 10, registered: true, crop: 32}\n"
    )
    times = []
    for value in ("1", "20", "20"):
        (tmp_path / "study/helper.py").write_text(f"VALUE = {value}\n")
        status, _, err = cli("run", "--sweep", "study/sweep.yaml", "--out", "out")
        assert status == 0, err
        assert (regeval.open_results("out/sweep").own_score == int(value)).all()
        times += [file.stat().st_mtime_ns for file in tmp_path.glob("out/sweep/runs/*/results.nc")]
    assert times[1] == times[2]


def test_plain_papermill_writes_beside_its_output(tmp_path):
    for folder in ("work", "runs"):
        (tmp_path / folder).mkdir()
    (tmp_path / "work/idea.py").write_text("def m(case): return abs(case.field).mean()\n")
    command = [sys.executable, "-m", "papermill", ROOT / "notebooks/01_validation.ipynb"]
    command += ["../runs/out.ipynb", "-p", "measures", "idea:m", "-p", "registered", "True"]
    command += ["-y", "{group_sizes: [3], displacements: [1], n_instances: 2, crop: 32}"]
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"  # noqa: PTH120
    environment = os.environ | {"PATH": path, "JUPYTER_PREFER_ENV_PATH": "1"}
    done = subprocess.run(command, cwd=tmp_path / "work", env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert regeval.open_results(tmp_path / "runs/out_results").own_measure.item() == "m"
    assert sorted(one.name for one in tmp_path.iterdir()) == ["runs", "work"]
    assert {one.name for one in (tmp_path / "work").iterdir()} <= {"idea.py", "__pycache__"}
