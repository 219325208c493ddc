"""Sphinx's settings for `make docs`."""

import io
import os
from contextlib import redirect_stdout, suppress

from docutils import nodes
from docutils.parsers.rst import Directive

import regeval
from regeval.cli.arguments import parse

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


class CommandHelp(Directive):
    """What `regeval COMMAND --help` prints."""

    required_arguments = 1

    def run(self):
        with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            parse([*self.arguments, "--help"])
        if not printed.getvalue():
            raise self.error(f"regeval has no command {self.arguments[0]}")
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def setup(app):
    app.add_directive("command-help", CommandHelp)
