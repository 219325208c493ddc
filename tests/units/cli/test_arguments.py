"""The commands that the manual shows are ones that the parser takes."""

import shlex

from manual import BLOCK, ROOT

from regeval.cli.arguments import COMMANDS, parse

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/*/*.md")]


def test_every_command_shown_has_true_flags_and_suits_windows_too():
    blocks = [block for page in PAGES for block in BLOCK.finditer(page.read_text("utf-8"))]
    lines = [line for block in blocks for line in block["code"].splitlines()]
    commands = [line for line in lines if line.startswith("regeval ")]
    assert len(commands) > 20
    for command in commands:
        assert not set(command) & set("'\\#"), command
        assert parse(shlex.split(command)[1:]).command in COMMANDS
