"""Figures and tables of the metric study."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.output.figures import COLOURS, new_figure, series_style, show, spoken, styled
from regeval.stack.stacks import grid_of, with_data
from regeval.studies.metric_study import FAMILIES, PAPER_R2
from regeval.warps.jacobian import central_determinant

FOLLOWED = (
    *("volume_jaccard", "boundary_jaccard", "volume_average_hausdorff"),
    *("boundary_average_hausdorff", "boundary_hausdorff", "pearson", "field_sd"),
)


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
        f"{results.n_regions:,} regions of {data}; median error {results.median_error:.2f} mm"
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


@styled()
def scatter_figure(regions: pd.DataFrame, metric: str) -> Figure:
    usable = regions[np.isfinite(regions[metric])]
    r2 = usable[metric].corr(usable.true_error) ** 2
    figure, ((axes,),) = new_figure(1, 1, 3.2, f"{len(usable):,} regions: r² = {r2:.2f}")
    for index, (name, rows) in enumerate(usable.groupby("registration")):
        look = series_style(index) | {"linestyle": "", "markersize": 2, "alpha": 0.5}
        axes.plot(rows.true_error, rows[metric], label=name, **look)
    axes.set(xlabel="True error (mm)", ylabel=spoken(metric).capitalize())
    figure.legend(loc="outside right center", markerscale=3)
    return figure


@styled()
def size_figure(results: xr.Dataset, data: str) -> Figure:
    title = f"What r² depends on, in regions of {data}"
    figure, (row,) = new_figure(1, 2, 3.4, title, sharey=True)
    for axes, pool in zip(row, results.pool.values, strict=True):
        for index, name in enumerate(FOLLOWED):
            values = results.pooled_r2.sel(pool=pool, metric=name)
            axes.plot(results.size_median_error, values, label=spoken(name), **series_style(index))
        axes.axhline(0.5, color="0.6", linestyle="--", linewidth=0.8, label="half the variance")
        axes.set(xlabel="Median true error (mm)", title=pool.capitalize(), xlim=(0, None))
    row[0].set(ylabel="r² with the true error", ylim=(0, None))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def size_table(results: xr.Dataset) -> pd.DataFrame:
    squares = results.pooled_r2.sel(metric=list(FOLLOWED)).to_series().unstack("metric", sort=False)
    sizes = results[["size_median_error", "size_n_regions"]].to_dataframe()
    table = sizes.join(squares.rename(columns=spoken)).reset_index()
    names = ("working size (mm)", "median error (mm)", "regions")
    return table.rename(columns=dict(zip(("working_size", *sizes.columns), names, strict=True)))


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
