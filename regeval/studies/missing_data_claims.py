"""What section 4 of the MDL paper claims, put to the results of its three experiments."""

import xarray as xr

from regeval.studies.claims import Claim, above_zero, as_a_property, mean_above_zero

TOLERANCE = 0.25  # pixels: our reading of the paper's "correct relative alignment"
PAPERS_MEDIAN = "median, mean's warps"
FORMS = {"length": "{:,.0f} nats", "image_error": "{:.1f} levels", "shift_error": "{:.2f} pixels"}


def _alignment_claims(results: xr.Dataset) -> list[Claim]:
    start, end = results.nats_a_pixel.values[[0, -1]]
    blurred, sharp = results.sharpness.values
    error = float(results.sharpening_stderr)
    return [
        Claim(
            "The description never lengthens as the images align",
            "falls (Figure 2)",
            f"{start:.3f} to {end:.3f} nats a pixel",
            as_a_property(float(results.largest_rise) <= 0),
        ),
        Claim(
            "The reference sharpens",
            "visibly",
            f"its gradient changes by {sharp / blurred - 1:+.1%} ± {error / blurred:.1%}",
            above_zero(sharp - blurred, error, int(results.n_slices)),
        ),
    ]


def _lower_claim(claim: str, paper: str, values: xr.DataArray, lower: str, higher: str) -> Claim:
    """By a paired t-test over the trials."""
    ours, theirs = values.sel(kind=lower).values, values.sel(kind=higher).values
    form = FORMS[str(values.name)]
    found = f"{form.format(ours.mean())} against {form.format(theirs.mean())}"
    return Claim(claim, paper, found, mean_above_zero(theirs - ours))


def _reference_claims(results: xr.Dataset, fraction: float) -> list[Claim]:
    trials = results.sel(fraction=fraction)
    shifts = trials.shift_error
    by_the_mean = shifts.sel(kind="mean").values
    lengths = trials["length"]
    refined, plain = lengths.sel(kind="refined median"), lengths.sel(kind="median")
    aligns = f"With {fraction:.0%} hidden, the mean aligns the copies (within {TOLERANCE} pixels)"
    return [
        Claim(
            aligns,
            "correct relative alignment",
            f"the worst pair is {by_the_mean.mean():.2f} pixels out, on average over trials",
            mean_above_zero(TOLERANCE - by_the_mean),
        ),
        _lower_claim(
            "The mean aligns them better than a fixed training image does",
            "a fixed one gives poor results",
            *(shifts, "mean", "fixed image"),
        ),
        _lower_claim(
            "The mean is closer to the seed than a fixed training image is",
            "none has all the structures",
            *(trials.image_error, "mean", "fixed image"),
        ),
        _lower_claim(
            "With the mean's warps, the median gives a shorter description",
            "much shorter",
            *(lengths, PAPERS_MEDIAN, "mean"),
        ),
        _lower_claim(
            "With the mean's warps, the median is closer to the seed",
            "much closer",
            *(trials.image_error, PAPERS_MEDIAN, "mean"),
        ),
        Claim(
            "Refining the reference never lengthens the description",
            "future work",
            f"{float(refined.mean()):,.0f} against {float(plain.mean()):,.0f} nats",
            as_a_property(bool((refined <= plain).all())),
        ),
    ]


def _selection_claims(results: xr.Dataset) -> list[Claim]:
    lengths = results.selection_length
    saving = 1 - lengths.sel(n_references=2) / lengths.sel(n_references=1)
    one_seed_saving = float(saving.sel(n_seeds=1))
    two_seed_saving = float(saving.sel(n_seeds=2))
    two = results.sel(n_seeds=2, n_references=2)
    n_copies = two.origin.size
    n_agreeing = int((two.assignment == two.origin).sum())
    n_right = max(n_agreeing, n_copies - n_agreeing)  # the groups may be numbered either way
    return [
        Claim(
            "Two references win for two seed images",
            "4% shorter",
            f"{two_seed_saving:.1%} shorter; {n_right} of {n_copies} copies rightly assigned",
            two_seed_saving > 0,
        ),
        Claim(
            "One reference wins for one seed image",
            "implied",
            f"two are {-one_seed_saving:.1%} longer",
            one_seed_saving < 0,
        ),
    ]


def missing_data_claims(results: xr.Dataset, fraction: float) -> list[Claim]:
    return [
        *_alignment_claims(results),
        *_reference_claims(results, fraction),
        *_selection_claims(results),
    ]
