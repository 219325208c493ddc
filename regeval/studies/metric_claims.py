"""What the metrics paper claims, put to the results of the metric study."""

import xarray as xr

from regeval.measures.label_metrics import OVERLAPS
from regeval.studies.claims import Claim, if_enough, is_enough
from regeval.studies.explained_variance import ALPHA, FAMILIES, METRICS, PAIRED

PAPERS_GROUP_SIZE = 2000


def metric_claims(results: xr.Dataset) -> list[Claim]:
    means = results.explained.mean("group")
    r2 = means.sel(statistic="r²").to_series()
    boundary_r2 = r2[FAMILIES["boundary"]].mean()
    volume_r2 = r2[[f"volume_{name}" for name in PAIRED]].mean()
    ratio = boundary_r2 / volume_r2
    best = str(r2.idxmax())
    top = means.max("statistic").to_series()
    rival = r2[[name for name in METRICS if "average_hausdorff" not in name]].idxmax()
    champion = r2[[name for name in METRICS if "average_hausdorff" in name]].idxmax()
    p_value = float(results.p_value.sel(statistic="r²", metric=champion, other=rival))
    smoothness = r2[FAMILIES["field"]]
    overlaps = r2[[f"{part}_{name}" for part in ("volume", "boundary") for name in OVERLAPS]]
    has_enough = is_enough(results.group_size, PAPERS_GROUP_SIZE)

    def said(name: object) -> str:
        return str(name).replace("_", " ")

    return [
        Claim(
            "No metric explains half the variance of the true error",
            "all r² and ρ² below 0.5",
            f"at most {top.max():.2f} ({said(top.idxmax())})",
            if_enough(top.max() < 0.5, has_enough),
        ),
        Claim(
            "Surface metrics explain about twice what volume metrics do (1.5 to 2.5 times "
            "the mean r²)",
            "about twice",
            f"{ratio:.2f} times",
            if_enough(1.5 <= ratio <= 2.5, has_enough),
        ),
        Claim(
            f"Average Hausdorff is the best metric (by r², corrected p < {ALPHA})",
            "r² = 0.40 on the surface",
            f"{r2[champion]:.2f} ({said(champion)}) against {r2[rival]:.2f} ({said(rival)}), "
            + ("p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"),
            if_enough(best == champion and p_value < ALPHA, has_enough),
        ),
        Claim(
            "The field's smoothness explains little (r² below that of every overlap)",
            "r² at most 0.08",
            f"at most {smoothness.max():.2f} ({said(smoothness.idxmax())}), against "
            f"{overlaps.min():.2f} ({said(overlaps.idxmin())})",
            if_enough(smoothness.max() < overlaps.min(), has_enough),
        ),
    ]
