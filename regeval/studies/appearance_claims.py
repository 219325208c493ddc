"""What the papers claim of full appearance models: their Figure 13, and Table I."""

import xarray as xr

from regeval.studies.claims import (
    Claim,
    Outcome,
    above_zero,
    all_of,
    if_enough,
    is_enough,
    significant,
)

PAPERS_SLICES = 104
PAPERS_VOLUMES = 36
RARELY = 0.1  # of an even share: our reading of "not at all, or only very infrequently"
MDL_VARIANTS = ("mdl", "mdl constrained")
BASELINE = "mdl pairwise"
WITH_GAIN = "raw, gain left in"
WITHOUT_REFERENCES = "specificity_without_references"


def _leads(results: xr.Dataset, measure: str, names: list[str], rival: str) -> xr.DataArray:
    """How far each method is below the rival at each number of modes, in the papers' errors."""
    values = results[f"model_{measure}"]
    errors = results[f"model_{measure}_stderr"]
    gaps = values.sel(registration=rival, drop=True) - values.sel(registration=names)
    both = errors.sel(registration=rival, drop=True) ** 2 + errors.sel(registration=names) ** 2
    return gaps / both**0.5


def _outcomes(results: xr.Dataset, leads: xr.DataArray) -> list[Outcome]:
    return [above_zero(lead, 1, results.n_model_subjects) for lead in leads.values.ravel()]


def _ahead_claim(
    words: tuple[str, str], results: xr.Dataset, measure: str, names: list[str], rival: str
) -> Claim:
    if not names or rival not in results.registration or f"model_{measure}" not in results:
        return Claim(*words, f"needs mode counts, {rival} and a method to set against it", None)
    outcomes = _outcomes(results, _leads(results, measure, names, rival))
    ours = f"ahead in {outcomes.count(True)} of {len(outcomes)} comparisons"
    ours += f", and behind in {outcomes.count(False)}"
    # These errors leave out the choice of subjects, which decides much in a small group.
    has_enough = is_enough(results.n_model_subjects, PAPERS_SLICES)
    holds = significant(all_of(outcomes), has_enough)
    return Claim(*words, ours, if_enough(bool(holds), has_enough))


def _alike_claim(
    words: tuple[str, str], results: xr.Dataset, measure: str, names: list[str], rival: str
) -> Claim:
    if not names or rival not in results.registration or "n_modes" not in results.dims:
        return Claim(*words, f"needs mode counts, {rival} and a method that differs from it", None)
    leads = abs(_leads(results, measure, names, rival))
    is_apart = above_zero(float(leads.max()), 1, results.n_model_subjects, leads.size) is True
    holds = if_enough(not is_apart, is_enough(results.n_model_subjects, PAPERS_SLICES))
    return Claim(*words, f"at most {float(leads.max()):.1f} standard errors apart", holds)


def _distinct_variants(results: xr.Dataset) -> list[str]:
    """With few knots the constraint may never bind, and one registration would count twice."""
    names = [name for name in MDL_VARIANTS if name in results.registration]
    scores = results.specificity.sel(registration=names).to_series()
    return scores.drop_duplicates().index.tolist()


def _modes_claims(results: xr.Dataset) -> list[Claim]:
    variants = _distinct_variants(results)
    non_rigid = results.specificity.to_series().drop_duplicates().index.difference(["affine"])
    ahead = "By appearance specificity: groupwise MDL beats pairwise", "at every number of modes"
    control = "It does so if no sample may count a reference as its nearest", "not tried"
    alike = "Appearance generalisation cannot tell them apart", "too insensitive"
    close = (
        "Appearance specificity cannot tell the two groupwise variants apart",
        "no significant gap",
    )
    affine = "By appearance specificity: non-rigid beats affine", "assumed"
    return [
        _ahead_claim(ahead, results, "specificity", variants, BASELINE),
        _ahead_claim(control, results, WITHOUT_REFERENCES, variants, BASELINE),
        _alike_claim(alike, results, "generalisation", variants, BASELINE),
        _alike_claim(close, results, "specificity", variants[1:], MDL_VARIANTS[0]),
        _ahead_claim(affine, results, "specificity", non_rigid.tolist(), "affine"),
    ]


def _voronoi_claims(counts: xr.DataArray) -> list[Claim]:
    """Among the non-rigid methods, as in Table I."""
    if counts.sizes["registration"] > 1:
        counts = counts.drop_sel(registration="affine", errors="ignore")
    shares = counts / counts.sum("subject")
    is_rare = shares < RARELY / counts.sizes["subject"]
    rare = is_rare.mean(["subject", "registration"]).to_series()
    top = shares.max(["subject", "registration"]).to_series()
    has_enough = is_enough(counts.sizes["subject"], PAPERS_VOLUMES)
    claims = []
    for raw, condition in {"raw": "gain taken out", WITH_GAIN: "gain left in"}.items():
        if raw not in rare:
            continue
        is_evener = rare["projected"] <= rare[raw] and top["projected"] < top[raw]
        claims += [
            Claim(
                f"Over a quarter of the raw training images are rarely the nearest ({condition})",
                "about 40%",
                f"{rare[raw]:.0%} get under a tenth of an even share",
                if_enough(rare[raw] > 0.25, has_enough),
            ),
            Claim(
                f"Projection evens the Voronoi cells out ({condition})",
                "largest share from 50% to 12%",
                f"rare from {rare[raw]:.0%} to {rare['projected']:.0%}; largest share from "
                f"{top[raw]:.0%} to {top['projected']:.0%}",
                if_enough(is_evener, has_enough),
            ),
        ]
    return claims


def appearance_claims(results: xr.Dataset) -> list[Claim]:
    return [*_modes_claims(results), *_voronoi_claims(results.voronoi_count)]
