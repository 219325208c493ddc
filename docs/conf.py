"""Sphinx's settings for `make docs`."""

import io
import os
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pandas as pd
from docutils import nodes
from docutils.parsers.rst import Directive

import regeval
from regeval.cli.arguments import parse
from regeval.output.text import as_typed, cell_text

project = "regeval"
release = regeval.__version__
author = "The regeval developers"
copyright = author

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_use_param = False  # or a description that parameters share is repeated for each
napoleon_use_rtype = False
napoleon_use_ivar = True

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "error"

html_theme = "furo"
html_title = f"regeval {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
copybutton_selector = "div:not(.highlight-text, .highlight-myst-ansi) > div.highlight pre"

os.environ["REGEVAL_PROGRESS"] = "0"
os.environ["COLUMNS"] = "96"  # of the commands' help

LONE_TABLE_LINK = re.compile(r"^\[.+\]\((\S+\.csv)\)$", re.MULTILINE)
MOST_ROWS = 20  # of a table that is not folded away


class CommandHelp(Directive):
    """What `regeval COMMAND --help` prints."""

    required_arguments = 1

    def run(self):
        with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            parse([*self.arguments, "--help"])
        if not printed.getvalue():
            raise self.error(f"regeval has no command {self.arguments[0]}")
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def table_html(file):
    cells = pd.read_csv(file).round(12).map(cell_text).map(as_typed)  # 4e-17 is rounding
    table = cells.to_html(index=False, border=0, justify="left", classes="docutils of-a-run")
    table = table.replace("<td>no</td>", "<td><strong>no</strong></td>")
    table = f'<div class="table-wrapper">{table}</div>'
    if len(cells) > MOST_ROWS:
        return f"<details><summary>Show its {len(cells)} rows</summary>{table}</details>"
    return table


def show_linked_tables(app, page, source):
    """A link to a CSV file that has a line to itself is followed by the table."""

    def with_table(link):
        file = Path(app.env.doc2path(page)).parent / link[1]
        app.env.note_dependency(str(file))
        return f"{link[0]}\n\n```{{raw}} html\n{table_html(file)}\n```"

    source[0] = LONE_TABLE_LINK.sub(with_table, source[0])


def setup(app):
    app.connect("source-read", show_linked_tables)
    app.add_directive("command-help", CommandHelp)
