"""A paragraph for a paper's methods, with the settings of one comparison and what to cite."""

import xarray as xr

from regeval import __version__
from regeval.comparison.registry import length_unit
from regeval.comparison.reporting.verdict import favoured_methods
from regeval.comparison.stats.by_case import case_values
from regeval.comparison.stats.ranking import case_dim, n_cases

REFERENCES = {
    "Twining et al.": "Twining, Petrović, Cootes, Schestowitz, Crum and Taylor. Evaluating "
    "registration without ground truth.",
    "Heinrich et al., 2012": "Heinrich et al. MIND: modality independent neighbourhood descriptor "
    "for multi-modal deformable registration. Medical Image Analysis 16:1423, 2012.",
    "Studholme et al., 1999": "Studholme, Hill and Hawkes. An overlap invariant entropy measure of "
    "3D medical image alignment. Pattern Recognition 32:71, 1999.",
    "Hering et al., 2023": "Hering et al. Learn2Reg: comprehensive multi-task medical image "
    "registration challenge, dataset and evaluation in the era of deep learning. IEEE "
    "Transactions on Medical Imaging 42:697, 2023.",
    "Holm, 1979": "Holm. A simple sequentially rejective multiple test procedure. Scandinavian "
    "Journal of Statistics 6:65, 1979.",
}
MEANINGS = {
    "misregistration": "the image detail that a registration leaves unexplained, the strain of its "
    "displacement field, and its distance from a block matching of the pair",
    "misalignment": "how far block matching still moves the warped image",
    "misfit": "the share of the images' detail that the group's mean leaves unexplained, and the "
    "strain of the displacement fields",
    "specificity": "the specificity of a PCA model of the registered images (Twining et al.), from "
    "{n_samples:,} samples with the {norm} norm",
}


def _about_the_score(result: xr.Dataset) -> str:
    meaning = MEANINGS[result.ranked_by].format_map(result.attrs)
    sentence = f"The label-free score, of which lower is better, measures {meaning}"
    scales = result.get("scale", result.attrs.get("scale"))
    if scales is None:
        return sentence + "."
    ends = (f"{float(end):.2g}" for end in xr.DataArray(scales).quantile([0, 1]))
    sizes = " to ".join(dict.fromkeys(ends))
    return f"{sentence}, at a feature size of {sizes} {length_unit(result)}."


def _about_the_error(result: xr.Dataset) -> list[str]:
    if case_dim(result) == "subject":
        return [
            "The error was estimated from how far patches would move to match the group's mean."
        ]
    model = "a rigid match" if result.attrs.get("rigid") else "the simplest unrefuted match"
    sentences = [
        f"The mean error was estimated from the images against {model}, found by block matching "
        "(Heinrich et al., 2012) and by normalised mutual information (Studholme et al., 1999); "
        "this assumes one anatomy in both images."
    ]
    if "tolerance" in result.attrs:
        sentences.append(
            f"A case passed or failed a tolerance of {result.tolerance:g} {length_unit(result)} "
            "by its landmarks if it had any, or else by the bounds of that estimate."
        )
    return sentences


def methods_text(result: xr.Dataset) -> str:
    present = case_values(result)
    noun = case_dim(result)
    version = result.attrs.get("regeval_version", __version__)
    where = "within a mask" if result.attrs.get("masked") else "without a mask"
    cases = f"{n_cases(result)} {noun}{'s' * (n_cases(result) > 1)}"
    sentences = [
        f"Registrations of {cases} were evaluated {where} with regeval {version}, which builds on "
        "the idea that a good registration gives a good model of the images (Twining et al.).",
        _about_the_score(result),
        *(_about_the_error(result) if "error" in present else []),
    ]
    if "hd95" in present:
        sentences.append(
            "Dice and the 95th percentile of the surface distances (HD95, both directions pooled) "
            "were averaged over the structures of each pair."
        )
    elif "dice" in present:
        sentences.append("Dice was taken between each subject and the others, for each structure.")
    if "tre" in present:
        sentences.append(f"The target registration error (TRE) is each {noun}'s landmarks' mean.")
    if "sdlogj" in present:
        sentences.append(
            "Folds are voxels whose Jacobian determinant J is not positive, and SDlogJ is the "
            "standard deviation of log(J + 3), as in Learn2Reg (Hering et al., 2023)."
        )
    if result.sizes["registration"] > 1 and n_cases(result) > 1 and present:
        sentences.append(
            "Each method was compared with the best by a two-sided Wilcoxon signed-rank test, at a "
            f"level of {1 - result.confidence:.2g} after Holm's correction (Holm, 1979)."
        )
    paragraph = " ".join(sentences + favoured_methods(result))
    cited = [text for key, text in REFERENCES.items() if f"({key})" in paragraph]
    return "\n\n".join([paragraph, *cited]) + "\n"
