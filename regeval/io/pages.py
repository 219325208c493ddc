"""HTML pages from templates, in which a user's text stays text."""

import jinja2

from regeval import __version__
from regeval.io.table_text import cell_text

SIGNATURE = b"Made with regeval"  # at the foot of every page


def render(package: str, template: str, **values: object) -> str:
    """Fill one of `package`'s templates, which may build on those of this package."""
    loaders = [jinja2.PackageLoader(name) for name in (package, "regeval.io")]
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.filters["cell"] = cell_text
    return templates.get_template(template).render(version=__version__, **values)
