"""The README and the guides run as they stand, and the reference lacks nothing."""

import re

import pytest
from guide_files import WRITERS
from manual import ROOT, blocks_of, guide, printed_by, without_numbers

import regeval

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_python_runs_in_any_folder(tmp_path):
    (block,) = [one for one in blocks_of(ROOT / "README.md") if one["language"] == "python"]
    assert printed_by(block, {}) == "fluid\n"
    assert "data:image/jpeg" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:the fields of net fold")
@pytest.mark.parametrize("name", sorted(page.stem for page in ROOT.glob("docs/guides/*.md")))
def test_a_guide_prints_what_it_shows(name):
    WRITERS[name]()
    names = {}
    blocks = blocks_of(guide(name))
    assert any(block["shown"] for block in blocks)
    for block in blocks:
        printed = printed_by(block, names)
        if block["shown"] is not None:
            assert without_numbers(printed) == without_numbers(block["shown"])


def test_the_reference_has_every_public_name_and_command(cli):
    names = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(names) == sorted(regeval.__all__)
    commands = re.findall(r"\{command-help\} (\w+)", (ROOT / "docs/commands.md").read_text("utf-8"))
    offered = re.findall(r"^    (\w+) ", cli("--help")[1], re.MULTILINE)
    assert offered and sorted(commands) == sorted(offered)


@pytest.mark.parametrize("name", ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"])
def test_links_from_outside_the_site_lead_somewhere(name):
    links = re.findall(r'(?:\]\(|src=")([\w./-]+)(?:#([\w-]+))?', (ROOT / name).read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"\W+", "-", title.lower()) for title in titles], path
