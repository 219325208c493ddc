"""Runs the commands and the Python of the manual's pages.

A block of `text` is what the block before it prints. To write those anew:

    python tests/manual.py [GUIDE...]
"""

import io
import re
import shlex
import sys
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import LocalCluster
from guide_files import WRITERS

from regeval.cli import main

ROOT = Path(__file__).parents[1]
SCHEDULER = "tcp://head-node:8786"
BLOCK = re.compile(
    r"(?P<excuse><!-- not run: .*? -->\n\n?)?^```(?P<language>sh|python)\n(?P<code>.*?)^```\n"
    r"(\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)


def guide(name):
    return ROOT / "docs" / "guides" / f"{name}.md"


def blocks_of(page):
    return [block for block in BLOCK.finditer(page.read_text("utf-8")) if not block["excuse"]]


@contextmanager
def _on_this_machine(line):
    if SCHEDULER not in line:
        yield line
        return
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        yield line.replace(SCHEDULER, cluster.scheduler_address)


def _run_command(line):
    with _on_this_machine(line) as command:
        program, *words = shlex.split(command)
        assert program == "regeval" and main(words) == 0, line


def printed_by(block, names):
    """`names` carries Python's variables from block to block."""
    with redirect_stdout(io.StringIO()) as printed:
        if block["language"] == "python":
            exec(block["code"], names)
        else:
            for line in block["code"].splitlines():
                _run_command(line)
    return printed.getvalue()


def without_numbers(text):
    """Their last digits differ between processors, and so the widths of columns."""
    return re.sub(r"(< )?[-+]?\d[\d.]*|--+", "#", text).split()


def rewrite(name):
    text = guide(name).read_text("utf-8")
    names = {}
    with TemporaryDirectory() as folder, chdir(folder):
        WRITERS[name]()
        outputs = [(block, printed_by(block, names)) for block in blocks_of(guide(name))]
    for block, printed in reversed(outputs):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    guide(name).write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or WRITERS:
        rewrite(name)
