"""A notebook's output folder: `results.nc`, `tables/` and `figures/`."""

import html
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison.registry import PICTURES
from regeval.engine.tasks import connect
from regeval.output.figures import png_of, styled
from regeval.output.files import atomic, make_folder
from regeval.output.results import save_results
from regeval.output.text import cell_text, save_table
from regeval.stack.inputs import PathLike
from regeval.studies.claims import Claim, tally


def _beside_the_notebook(name: str) -> Path:
    """papermill tells a notebook nothing of its output, so that is read from its command line."""
    with suppress(psutil.Error):
        for process in psutil.Process().parents():
            words = process.cmdline()
            if "papermill" in (Path(word).stem for word in words[:3]):
                _, *outputs = [Path(word) for word in words if word.endswith(".ipynb")] or [Path()]
                if outputs and (folder := Path(process.cwd(), outputs[0].parent)).is_dir():
                    return folder / f"{outputs[0].stem}_results"
    return Path(f"{name}_results")


class Output:
    """Saves each figure and table, and returns it in a form that a notebook displays.

    It also takes up the cache and the cluster that `regeval run` names in the environment. A
    notebook that gives its `name` and no `folder` gets one beside itself.
    """

    def __init__(self, folder: PathLike, name: str = "") -> None:
        is_beside = name and not folder
        self.folder = make_folder(_beside_the_notebook(name) if is_beside else Path(folder))
        # Registrations are kept here by content, for all the notebooks of a run.
        self.cache = Path(os.environ.get("REGEVAL_RUN_CACHE") or self.folder / ".cache")
        address = os.environ.get("REGEVAL_SCHEDULER")
        self._client = connect(address) if address else None

    def figure(self, name: str, figure: Figure) -> Any:
        from IPython.display import Image

        picture = png_of(figure, 300)
        with atomic(self.folder / "figures" / f"{name}.png") as partial:
            partial.write_bytes(picture)
        with atomic(self.folder / "figures" / f"{name}.pdf") as partial, styled():
            figure.savefig(partial, dpi=300, metadata={"CreationDate": None})
        alt = figure.get_suptitle() or name
        return Image(picture, width=820, alt=alt, metadata={"figure": name})

    def table(self, name: str, table: pd.DataFrame) -> Any:
        from IPython.display import HTML

        save_table(table, self.folder / "tables" / name)
        texts = table.map(cell_text)
        classes = ["tex2jax_ignore", "mathjax_ignore"]
        with pd.option_context("display.max_colwidth", None):
            return HTML(texts.to_html(index=False, border=0, classes=classes))

    def finish(self, results: xr.Dataset, claims: list[Claim]) -> Any:
        """Save the results with the claims, and show the claims and their count."""
        rows = [(claim.claim, claim.paper, claim.ours, claim.verdict) for claim in claims]
        table = pd.DataFrame(rows, columns=["claim", "paper", "ours", "holds"])
        columns = {name: ("claim", table[name].to_numpy(object)) for name in table}
        coords = {"claim": columns.pop("claim")}
        stored = xr.Dataset({f"claim_{name}": texts for name, texts in columns.items()}, coords)
        numbers = results.drop_vars(PICTURES, errors="ignore")
        save_results(numbers.merge(stored), self.folder / "results.nc")
        shown = self.table("claims", table)
        if claims:
            shown.data += f"<p>{html.escape(tally(table.holds))}</p>"
        return shown
