"""How well do label-free scores rank registrations, from stiff to absurd, as overlap does?

    python benchmarks/robust.py oasis 200 236 FOLDER
    python benchmarks/robust.py miccai 0 10 FOLDER

The registrations are kept in FOLDER. With --rivals, the appearance model's specificity and the
description length are measured too.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from registrations import miccai, oasis, registrations
from scipy.stats import spearmanr

import regeval
from regeval.registration.mdl.codes import LEVELS, coded_length, quantised


def description_length(images: np.ndarray, fields: np.ndarray) -> float:
    """The MDL paper's message, with fields sent as steps between nodes 4 voxels apart."""
    levels = quantised(images)[0].astype(np.float32)
    reference = regeval.warp(levels, fields).mean("subject").to_numpy()
    predictions = regeval.warp(
        np.broadcast_to(reference, levels.shape), regeval.invert(fields).to_numpy()
    ).to_numpy()
    nodes = np.rint(fields[(slice(None), *[slice(None, None, 4)] * (images.ndim - 1))] / 0.05)
    messages = [reference, *(levels - predictions + LEVELS), *np.diff(nodes, axis=1)]
    return sum(
        float(coded_length(np.bincount(np.rint(m - m.min()).astype(int).ravel(), minlength=LEVELS)))
        for m in messages
    )


def rivals(images: np.ndarray, fields: np.ndarray) -> dict[str, float]:
    model = regeval.AppearanceModel(images, fields, n_modes=15)
    return {
        "appearance specificity": regeval.appearance_scores(model, [1.5], 300).specificity.item(),
        "description length": description_length(images, fields),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name, kind in (("data", str), ("first", int), ("stop", int), ("folder", Path)):
        parser.add_argument(name, type=kind)
    parser.add_argument("--rivals", action="store_true")
    arguments = parser.parse_args()
    images, labels = {"oasis": oasis, "miccai": miccai}[arguments.data](
        arguments.first, arguments.stop
    )
    rows = {}
    for name, stored in registrations(images, arguments.folder).items():
        fields = np.array(stored)
        warped = regeval.warp(images, fields).compute()
        rows[name] = {
            "overlap": float(
                regeval.generalised_overlap(
                    regeval.warp(labels, fields, interpolation="nearest")
                ).value
            ),
            "robust specificity": float(regeval.robust_specificity(images, fields).value),
            "specificity": float(regeval.specificity(warped).value),
            "voxel variance": float(regeval.regional_specificity(warped).variance_image.mean()),
            **(rivals(images, fields) if arguments.rivals else {}),
        }
    table = pd.DataFrame(rows).T.sort_values("overlap", ascending=False)
    print(table.round(4).to_string(), "\n")
    for score in table.columns[1:]:
        picked, rho = table[score].idxmin(), spearmanr(-table[score], table.overlap).statistic
        print(
            f"{score}: rho {rho:.2f}; picks {picked}, "
            f"{table.overlap.max() - table.overlap[picked]:.3f} below the best"
        )


if __name__ == "__main__":
    main()
