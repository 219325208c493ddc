"""Every benchmark runs at a tiny size, without peers or real data. Its times are not judged."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import chromium

ROOT = Path(__file__).parents[1]
NUMBER = r"(-?\d+(?:\.\d+)?)"


def launch(*words):
    environment = {name: value for name, value in os.environ.items() if name != "REGEVAL_TEST_DATA"}
    command = [sys.executable, "-m", "benchmarks", *map(str, words)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def tiny(*words):
    done = launch(*words, "--tiny")
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(pattern, output):
    """Those at each # of the pattern. Neither nan nor inf counts as a number."""
    found = re.search(pattern.replace("#", NUMBER), output)
    assert found, f"{pattern!r} is not in:\n{output}"
    return [float(number) for number in found.groups()]


def listed_names():
    table = launch().stdout.split("\n\n")[0]
    return [line.split()[0] for line in table.splitlines()]


def test_every_listed_benchmark_has_a_test():
    names = listed_names()
    assert "specificity" in names
    assert [name for name in names if f"test_{name.replace('-', '_')}" not in globals()] == []


def test_the_docs_name_only_benchmarks_that_exist():
    pages = [ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    assert set(re.findall(r"-m benchmarks ([a-z-]+)", text)) <= set(listed_names())


def test_an_unknown_name_is_refused():
    done = launch("specifcity")
    assert done.returncode == 1
    assert "Choose from compare," in done.stderr


def test_a_full_run_says_which_data_it_needs():
    done = launch("overlap")
    assert done.returncode == 1
    assert "Set REGEVAL_TEST_DATA to a folder that holds miccai2012-3d." in done.stderr


def test_compare(tmp_path):
    output = tiny("compare", tmp_path, "--labels")
    numbers(r"3 subjects: # s and # GB; #x libdeflate .*, #x zlib", output)
    (page,) = tmp_path.glob("tiny/*/subset/out/report.html")
    assert "stiff" in page.read_text(encoding="utf-8")


def test_viewer(tmp_path):
    with chromium():  # or else the test is skipped
        output = tiny("viewer", tmp_path)
    assert numbers("3 subjects: # s with # volumes", output)[1] == 8
    numbers("(?s)a case opens in # ms.*follows the wheel in # ms", output)


def test_cohort(tmp_path):
    output = tiny("cohort", tmp_path)
    for kind in ("group", "pairs"):
        *_, page_size = numbers(
            rf"{kind} of 4: # s, # s of the processor .* # GB, page # MB", output
        )
        assert page_size > 0


def test_large(tmp_path):
    output = tiny("large", tmp_path, "--only", "histology", "capped")
    numbers("histology, 64x64: # s and # GB", output)
    numbers("2 pairs of CT under a cap of 4 GB: # s and # GB", output)
    assert (tmp_path / "tiny/ct/work/out/report.html").exists()


def test_cold():
    numbers("first run # s of the processor, second # s: #x", tiny("cold"))


def test_scale(tmp_path):
    output = tiny("scale", tmp_path)
    numbers("regeval # s; reading # s, product # s", output)
    numbers("ten times the voxels: #x; the samples: #x", output)
    assert len(list(tmp_path.glob("tiny/*.nii.gz"))) == 8


def test_error_speed():
    estimate, truth = numbers("estimated # mm for a true # mm", tiny("error-speed"))
    assert estimate == pytest.approx(truth, rel=0.3)


def test_specificity():
    output = tiny("specificity")
    ours, plain = numbers("values: regeval #, SciPy #", output)
    assert ours == pytest.approx(plain, rel=0.02)  # The two draw different samples.
    numbers("peak memory at 10,000 samples: # MB", output)


def test_overlap():
    output = tiny("overlap")
    for dtype in ("uint8", "int32"):
        numbers(f"4 volumes, {dtype}: regeval # s, SimpleITK # s", output)
    ours, theirs = numbers("values for one pair: regeval #, SimpleITK #", output)
    assert ours == pytest.approx(theirs, abs=2e-6)


def test_shuffle():
    output = tiny("shuffle")
    for measure in ("mean distance", "specificity"):
        ours, plain = numbers(f"{measure}: regeval #, NumPy #", output)
        assert ours == pytest.approx(plain, abs=2e-6)
    numbers("five radii together: regeval # s", output)


def test_surfaces():
    output = tiny("surfaces")
    numbers("3 labels: regeval # s", output)
    (dice,) = numbers("median surface Dice: #", output)
    assert 0.5 < dice < 1


def test_registration():
    output = tiny("registration")
    supplied, affine, fluid = numbers("as supplied # .* affine # .*, fluid # ", output)
    assert supplied < affine < fluid
    overlap, least_jacobian = numbers("groupwise: overlap #, .* least Jacobian #", output)
    assert overlap > supplied
    assert least_jacobian > 0
    affine, fluid = numbers("(?s)regeval affine: overlap #.*regeval plain-fluid: overlap #", output)
    assert affine < fluid


def test_groups(tmp_path):
    output = tiny("groups", tmp_path, "--csv", tmp_path / "figures.csv")
    figures = pd.read_csv(tmp_path / "figures.csv", index_col=["group", "region", "score"])
    rho = figures["rho"].sort_index()["oasis C"]
    assert np.isfinite(rho).all()
    for region in ("no mask", "mask"):
        assert {"misfit", "robust specificity", "specificity", "MIND"} <= set(rho[region].index)
        assert rho[region, "misfit, as shipped"] > 0.5
    assert "The shuffle is last in 1 of 1 groups." in output
    numbers("# open pairs, with labels for 6 subjects", output)
    sound, *mistaken = numbers(r"\nall +# +# +# +# +#", output)
    assert sound == 0
    assert min(mistaken) > 0
    numbers(r"all anatomies: \w+\(distortion_weight=#", output)


def test_pairs(tmp_path):
    output = tiny("pairs", tmp_path, "--csv", tmp_path / "figures.csv")
    figures = pd.read_csv(tmp_path / "figures.csv", index_col=["set", "region", "score"])
    hearts = figures.loc["acdc to systole"].loc["no mask"]
    assert {"misregistration", "misalignment", "misfit", "correlation"} <= set(hearts.index)
    assert np.isfinite(hearts["rho"]).all()
    assert hearts.loc["misregistration, as shipped", "rho"] > 0.5
    for judged_as in ("pairs", "a group", "registered images"):
        *_, n_flagged = numbers(f"{judged_as} +# of 1 +# of 1 +# of 3", output)
        assert n_flagged >= 2
    numbers(r"Constants\(weights=Weights\(like=#, unlike=#\)", output)


def test_error(tmp_path):
    output = tiny("error", tmp_path, "--csv", tmp_path / "cases.csv")
    cases = pd.read_csv(tmp_path / "cases.csv")
    assert set(cases["set"]) == {"retina", "brain slices", "middlebury", "sunnybrook"}
    assert cases["error"].corr(cases["truth"], method="spearman") > 0.7
    assert cases["error"].corr(cases["dice"], method="spearman") < -0.5
    for variation in ("as supplied", "another contrast", "cropped and offset"):
        _, _, rank = numbers(f"{variation} +# +# +#", output)
        assert rank > 0.5
    numbers("No match is reported for # of 2 pairs", output)
    assert (tmp_path / "tiny" / "error.png").exists()
    verdicts = pd.read_csv(tmp_path / "tiny" / "verdicts.csv")
    assert "fail" not in set(verdicts.outcome[verdicts.truth < 0.6])
    assert (verdicts.outcome[verdicts.truth > 1.9] == "fail").mean() > 0.8
    numbers(r"(?s)fluid, known as regeval's.*?\nall +# +#", output)


def test_clicks(tmp_path):
    tiny("clicks", tmp_path, "--csv", tmp_path / "duels.csv")
    duels = pd.read_csv(tmp_path / "duels.csv")
    assert set(duels["set"]) == {"histology", "group of brain slices"}
    assert set(duels["drawing"]) == {"suggested", "random"}
    assert (duels["right"] + duels["wrong"]).between(0, 1).all()
    unequal = duels[duels["kind"] == "errors differ by over 10%"]
    assert unequal["right"].mean() > 5 * unequal["wrong"].mean()
    assert (tmp_path / "tiny" / "clicks.png").exists()


def test_uncertainty():
    output = tiny("uncertainty")
    winners = r": a winner in # \(plain\) and # \(misfit\) of 2"
    assert numbers(f"equal methods{winners}", output) == [0, 0]
    assert numbers(f"errors twice as large{winners}", output) == [2, 2]
    assert "the top outlier in 1 (plain) and 1 (robust) of 1 trials" in output
