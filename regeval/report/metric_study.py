"""Figures and tables of the metric study."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.core.stacks import grid_of, with_data
from regeval.io.figures import COLOURS, new_figure, show, spoken, styled
from regeval.studies.metric_study import FAMILIES, PAPER_R2
from regeval.warps.jacobian import central_determinant


@styled()
def case_figure(case: xr.Dataset, data: str) -> Figure:
    figure, (row,) = new_figure(1, 4, 3.0, f"A simulated true field for one of the {data}")
    image = case.image[0]
    field = case.truth.values[0]
    show(row[0], image, "Original")
    show(row[1], case.target[0], "Target")
    length = with_data(image, np.linalg.norm(field * grid_of(image).spacing, axis=-1))
    drawn = show(row[2], length, "Displacement", cmap="viridis")
    figure.colorbar(drawn, ax=row[2], label="mm", location="bottom")
    log_jacobian = with_data(image, np.log2(central_determinant(field)))
    drawn = show(row[3], log_jacobian, "Jacobian", cmap="PuOr", vmin=-1.5, vmax=1.5)
    figure.colorbar(drawn, ax=row[3], label="log2 of the determinant", location="bottom")
    return figure


@styled()
def box_figure(results: xr.Dataset, data: str) -> Figure:
    """The paper's Figure 2."""
    title = (
        f"{results.sizes['group']} groups of {results.group_size:,} from "
        f"{results.n_regions:,} regions of {data}"
    )
    figure, ((axes,),) = new_figure(1, 1, 4.6, title)
    places = np.arange(results.sizes["metric"])
    colours = (COLOURS[0], COLOURS[4])
    sides = (-0.18, 0.18)
    for colour, side, statistic in zip(colours, sides, results.statistic.values, strict=True):
        values = results.explained.sel(statistic=statistic).values
        look = {
            "boxprops": {"facecolor": colour, "linewidth": 0.5},
            "medianprops": {"color": "black"},
            "flierprops": {"markersize": 1.5},
        }
        axes.boxplot(
            values, positions=places + side, widths=0.3, patch_artist=True, label=statistic, **look
        )
    paper = pd.Series(PAPER_R2).reindex(results.metric.values)
    axes.plot(places + sides[0], paper, "x", color=COLOURS[1], markersize=5, label="the paper's r²")
    axes.axhline(0.5, color="black", linestyle="--", linewidth=0.8, label="half the variance")
    family_ends = np.cumsum([len(names) for names in FAMILIES.values()])
    for edge in family_ends[:-1]:
        axes.axvline(edge - 0.5, color="0.8", linewidth=0.8)
    axes.set_xticks(places, list(map(spoken, results.metric.values)), rotation=45, ha="right")
    axes.set(ylabel="Share of the true error's variance explained", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def explained_table(results: xr.Dataset) -> pd.DataFrame:
    columns: dict[str, object] = {"metric": list(map(spoken, results.metric.values))}
    for statistic in results.statistic.values:
        values = results.explained.sel(statistic=statistic)
        columns[statistic] = values.mean("group").values
        columns[f"{statistic} s.d."] = values.std("group", ddof=1).values
    columns["paper's r²"] = [PAPER_R2.get(name, np.nan) for name in results.metric.values]
    return pd.DataFrame(columns)


def tests_table(results: xr.Dataset) -> pd.DataFrame:
    """Paired t-tests between all metrics, with Bonferroni's correction."""
    rows = [
        (spoken(a), spoken(b), *results.p_value.loc[:, a, b].values)
        for a, b in combinations(results.metric.values, 2)
    ]
    return pd.DataFrame(rows, columns=["metric", "against", "corrected p (r²)", "corrected p (ρ²)"])
