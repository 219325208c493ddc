"""The one way to write a folder, on files of plain text."""

import errno
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from folders import DISTURBANCES, contents, disturbed, plant

from regeval import InputError, InputWarning
from regeval.output.folder import FolderKind, OutputFolder

NAMES = ["seal", "a", "b.csv", "tables/a", "tables/é b", "tables/deep/a", "figures/a", ".hidden"]


def write(folder, files, is_whole=False, inputs=(), command="test"):
    kind = FolderKind("test", lambda _: {}, seal="seal", is_whole=is_whole)
    output = OutputFolder(folder, kind, command, inputs)
    with output.opened(files), output.staging() as staged:
        plant(staged, files)
        output.commit(staged)


def encoded(files):
    return {name: text.encode() for name, text in files.items()}


@pytest.mark.parametrize("disturbance", DISTURBANCES)
@pytest.mark.parametrize("seed", range(4))
def test_wherever_it_stops_other_files_stay_and_one_whole_result_does(tmp_path, seed, disturbance):
    rng = np.random.default_rng(seed)
    is_whole = bool(seed % 2)
    others = {str(name): "mine" for name in rng.choice(NAMES[1:], 3, replace=False)}
    free = [name for name in NAMES[1:] if name not in others]
    old, new = (
        {"seal": call}
        | {str(name): str(rng.choice([call, "same"])) for name in rng.choice(free, 3)}
        for call in ("old", "new")
    )
    start = tmp_path / "start"
    write(start / "out", old, is_whole)
    plant(start / "out", others)
    shutil.copytree(start, tmp_path / "calm")
    with disturbed() as changes:
        write(tmp_path / "calm/out", new, is_whole)
    assert contents(tmp_path / "calm/out") == encoded(others | new)

    for moment in range(len(changes)):
        out = shutil.copytree(start, tmp_path / str(moment)) / "out"
        with suppress(OSError, KeyboardInterrupt), disturbed(disturbance, moment):
            write(out, new, is_whole)
        wholes = [encoded(others | old), encoded(others | new)]
        assert encoded(others).items() <= contents(out).items()
        if disturbance != "death" or (out / "seal").exists():
            assert contents(out) in wholes
        with OutputFolder(out, FolderKind("test", lambda _: {}, "seal", is_whole), "test").opened():
            assert contents(out) in wholes
        write(out, new, is_whole)
        assert contents(out) == encoded(others | new)
        assert not list(out.parent.rglob(".regeval-*"))


@pytest.mark.parametrize("mine", ["a", "tables", "a/inner"])
def test_a_file_in_the_way_is_refused_without_a_trace(tmp_path, mine):
    plant(tmp_path, {mine: "mine"})
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=f"holds {mine}, which regeval has no record"):
        write(tmp_path, {"a": "new", "tables/a": "new"})
    assert sorted(tmp_path.rglob("*")) == before


def test_edited_files_are_kept(tmp_path):
    write(tmp_path, dict.fromkeys("abc", "old"))
    plant(tmp_path, {"a": "own", "b": "own", "kept-1/a": "mine"})
    with pytest.warns(InputWarning) as said:
        write(tmp_path, {"a": "new"})
    assert contents(tmp_path) == encoded(
        {"a": "new", "b": "own", "kept-1/a": "mine", "kept-2/a": "own"}
    )
    assert "kept-2: a" in str(said[0].message)
    assert "stay" in str(said[1].message)


def test_the_files_of_another_command_are_kept(tmp_path):
    write(tmp_path, {"a": "old", "b": "old"}, command="compare")
    with pytest.warns(InputWarning, match="another command"):
        write(tmp_path, {"a": "new"}, command="metrics")
    assert contents(tmp_path) == encoded({"a": "new", "kept-1/a": "old", "kept-1/b": "old"})


def test_an_input_is_never_replaced_or_deleted_even_through_a_link(tmp_path):
    out = tmp_path / "out"
    write(out, {"a": "old", "b": "old"})
    (tmp_path / "link").symlink_to(out / "b")
    for file in (out / "a", out / "b", tmp_path / "link"):
        with pytest.raises(InputError, match="is an input"):
            write(out, {"a": "new"}, inputs=[file])
    assert contents(out) == encoded({"a": "old", "b": "old"})


def test_a_link_in_the_place_of_a_listed_folder_leads_to_no_loss(tmp_path):
    out = tmp_path / "out"
    write(out, {"tables/a": "old"})
    shutil.rmtree(out / "tables")
    plant(tmp_path, {"elsewhere/a": "mine"})
    (out / "tables").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="no record"):
        write(out, {"tables/a": "new"})
    write(out, {"b": "new"})
    assert (out / "tables/a").read_text() == "mine"


@pytest.mark.parametrize("name", ["../thesis", "/thesis", "", "."])
def test_a_record_that_reaches_outside_its_folder_is_not_valid(tmp_path, name):
    out = tmp_path / "out"
    write(out, {"a": "same"})
    plant(tmp_path, {"thesis": "same"})
    record = json.loads((out / ".regeval/test.json").read_text())
    record["files"][name] = record["files"]["a"]
    (out / ".regeval/test.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=r"test\.json.*inside the folder"):
        write(out, {"a": "new"})
    assert (tmp_path / "thesis").exists()


def test_a_file_and_a_folder_can_trade_names(tmp_path):
    for files in ({"a": "1"}, {"a/b": "2"}, {"a": "3"}):
        write(tmp_path, files)
        assert contents(tmp_path) == encoded(files)


def test_a_subfolder_may_be_on_another_disk(tmp_path, monkeypatch):
    def within_a_disk(source, target, replace=os.replace):
        if (Path(source).parent == tmp_path / "far") != (Path(target).parent == tmp_path / "far"):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(source, target)

    monkeypatch.setattr(os, "replace", within_a_disk)
    (tmp_path / "far").mkdir()
    for text in ("old", "new"):
        write(tmp_path, {"far/a": text})
        assert contents(tmp_path) == encoded({"far/a": text})
