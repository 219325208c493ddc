"""What a result says in words, as a user reads it in a notebook or on the saved page."""

import re
from html import unescape
from pathlib import Path
from tempfile import TemporaryDirectory

import regeval


def page_of(result):
    with TemporaryDirectory() as folder:
        return regeval.save_page(result, Path(folder, "page.html")).read_text("utf-8")


def verdict_in(html):
    (text,) = re.findall(r'<p class="verdict">(.*?)</p>', html, re.DOTALL)
    return unescape(text)


def verdict(result):
    return verdict_in(result._repr_html_())


def advice(result):
    _, _, rest = result._repr_html_().partition("<h3>For a surer verdict</h3>")
    items = re.findall(r"<li>(.*?)</li>", rest.partition("</ul>")[0], re.DOTALL)
    return list(map(unescape, items))


def overview_cells(result):
    """The text of every cell in the table of scores."""
    (table,) = re.findall(
        r'<div class="scores">.*?<tbody>(.*?)</tbody>', result._repr_html_(), re.S
    )
    cells = re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", table, re.DOTALL)
    return [unescape(re.sub(r"<.*?>", "", cell)).strip() for cell in cells]
