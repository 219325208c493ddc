"""An executed notebook as HTML that needs no script and no network."""

from typing import Any

from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter


class _MathMLRenderer(IPythonRenderer):
    def block_math(self, body: str) -> str:
        return convert(body, display="block")

    def inline_math(self, body: str) -> str:
        return convert(body)


class _Exporter(HTMLExporter):
    def markdown2html(self, source: str) -> str:
        return MarkdownWithMath(
            renderer=_MathMLRenderer(escape=False, exclude_anchor_links=True)
        ).render(source)


def notebook_html(notebook: Any) -> dict[str, str]:
    """The `body` and its `style`."""
    exporter = _Exporter(
        template_name="basic", exclude_input_prompt=True, exclude_output_prompt=True
    )
    exporter.log.setLevel("ERROR")
    return {
        "body": exporter.from_notebook_node(notebook)[0],
        "style": HtmlFormatter().get_style_defs(".highlight"),
    }
