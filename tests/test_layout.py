"""The package's shape: imports run one way, and editors can see the public interface."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import dask
import pytest
from duels import textured_pairs
from folders import PATIENCE

import regeval
from regeval.scores.pair_scorer import FieldScorer

PACKAGE = Path(regeval.__file__).parent
# A part may import from those before it. Those of one tier may import each other.
TIERS = [
    *("errors", "stack", "engine", "kernels", "core", "warps", "models", "matching", "metrics"),
    *("scores", "registration", "io", "output", "comparison", "clicks", "api"),
    *("studies report datasets", "runner", "cli __main__"),
]
TIER_OF = {part: tier for tier, parts in enumerate(TIERS) for part in parts.split()}


def module_name(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


FILES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from {name if name in FILES else node.module for name in names} & FILES.keys()


IMPORTS = {
    name: set(imported_modules(file.read_text(encoding="utf-8"))) for name, file in FILES.items()
}


def upward_imports(package, tier_of):
    def tier(module):
        return tier_of[module.removeprefix(package).split(".")[0]]

    return [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if module.startswith(package) and other.startswith(package) and tier(other) > tier(module)
    ]


def test_imports_are_found_wherever_they_stand():
    source = (
        "import regeval.io.text\ndef f():\n    from regeval import cli\n"
        "    from regeval.stack.grid import Grid"
    )
    assert set(imported_modules(source)) == {"regeval.io.text", "regeval.cli", "regeval.stack.grid"}


def test_imports_run_one_way():
    assert upward_imports("regeval.", TIER_OF) == []


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def nodes_of(kind):
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in FILES.values())
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_a_class_name_stands_once():
    counts = Counter(node.name for node in nodes_of(ast.ClassDef) if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_arguments_are_passed_by_name_and_never_as_locals():
    assert "locals" not in {node.id for node in nodes_of(ast.Name)}


def test_the_core_stays_small():
    files = [file for name, file in FILES.items() if name.startswith("regeval.core")]
    assert 0 < sum(len(file.read_bytes().splitlines()) for file in files) <= 2000


def modules_loaded_by(script):
    listing = "print(*(name for name in sys.modules if name.startswith('regeval')))"
    script = f"import sys, numpy as np, regeval\n{script}\n{listing}"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_specificity_of_an_array_loads_few_modules():
    loaded = modules_loaded_by("regeval.specificity(np.random.default_rng(0).random((4, 5, 6)))")
    assert "regeval.core.specificity" in loaded
    assert len(loaded) <= 30


def test_measures_of_arrays_load_no_reader_and_no_writer():
    loaded = modules_loaded_by("""
images = np.random.default_rng(0).random((3, 24, 24))
labels = (images > 0.5).astype(int)
fields = np.zeros((3, 24, 24, 2))
regeval.TextureModel(images, mask=labels[0])
regeval.generalised_overlap(labels, fields=fields)
regeval.shuffle_distance(images[0], images[1])
regeval.label_metrics(labels, labels[0])
regeval.field_metrics(fields)
regeval.warp(images, fields)
regeval.register, regeval.estimate_error
""")
    assert "regeval.core.overlap" in loaded
    assert [name for name in loaded if name.startswith(("regeval.io", "regeval.output"))] == []


@pytest.mark.parametrize("has_cache", [False, True])
def test_a_pair_reaches_its_scorer_within_eight_frames(has_cache, tmp_path, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*_):
        ours = [one for one in inspect.stack() if Path(one.filename).is_relative_to(PACKAGE)]
        raise Reached([frame.function for frame in reversed(ours)])

    monkeypatch.setattr(FieldScorer, "add", stop)
    fixed, moving, fields = textured_pairs((40, 44), 1)
    with dask.config.set(scheduler="synchronous"), pytest.raises(Reached) as reached:
        regeval.compare_pairs(fixed, moving, {"a": fields}, cache=tmp_path if has_cache else None)
    (callers,) = reached.value.args
    assert (callers[0], callers[-1]) == ("compare_pairs", "score_pair")
    assert len([*callers, "add"]) <= 8


def public_callables():
    for name in regeval.__all__:
        value = getattr(regeval, name)
        if not (inspect.isclass(value) and issubclass(value, BaseException)):
            yield pytest.param(value, id=name)
        for method, member in vars(value).items() if inspect.isclass(value) else ():
            if inspect.isfunction(member) and not method.startswith("_"):
                yield pytest.param(member, id=f"{name}.{method}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_every_public_parameter_has_a_type_and_a_description(function):
    signature = inspect.signature(function)
    assert not re.search(r"\bAny\b", str(signature))
    section = re.search(
        r"Parameters\n-+\n(.*?)(\n\n\w+\n-|\Z)", inspect.getdoc(function), re.DOTALL
    )
    headings = re.findall(r"^(\S.*)\n    \S", section[1] if section else "", re.MULTILINE)
    described = {name.lstrip("*") for heading in headings for name in heading.split(", ")}
    assert described == signature.parameters.keys() - {"self"}


def test_a_type_checker_sees_the_public_names(tmp_path):
    (tmp_path / "script.py").write_text(
        "import regeval\nreveal_type(regeval.specificity)\nregeval.specifcity\n"
        'regeval.compare(**regeval.open_study("study.yaml"))\n'
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    done = subprocess.run(
        command, cwd=PACKAGE.parent, capture_output=True, text=True, timeout=PATIENCE
    )
    assert "def (stack:" in done.stdout
    assert re.search(r'no attribute "specifcity"', done.stdout)
    assert "Found 1 error" in done.stdout
    assert (PACKAGE / "py.typed").exists()
