"""The tissue classes of the papers' slices, found among a cohort's labels by their names."""

import re
from collections.abc import Collection, Mapping

from regeval.io.paths import DATA
from regeval.io.tables import read_label_groups, read_label_names

ATLAS_TABLE = DATA / "groupings" / "cerebra.csv"
# Each is divided into left and right.
APPEARANCE_PAPERS = ("cerebral white matter", "cerebral cortex", "lateral ventricle", "caudate")
TEXTURE_PAPER = (*APPEARANCE_PAPERS, "thalamus", "putamen")
WHITE_MATTER = "cerebral white matter"


def sided_classes(names: Mapping[int, str], classes: Collection[str]) -> dict[int, str]:
    """Each label's class and side, for those that have both.

    >>> sided_classes({3: "Left-Lateral-Ventricle", 4: "Left-Inf-Lat-Vent"}, APPEARANCE_PAPERS)
    {3: 'left lateral ventricle'}
    """
    # The names of the bundled atlas's cortical parcels do not say that they are cortex.
    groups = read_label_groups(ATLAS_TABLE)
    bundled = {name: groups[i] for i, name in read_label_names(ATLAS_TABLE).items() if i in groups}
    found = {}
    for label, name in names.items():
        side, *words = re.split(r"[\s_-]+", name.casefold())
        kind = bundled.get(name, " ".join(words)).removesuffix(" proper")
        if side in ("left", "right") and kind in classes:
            found[label] = f"{side} {kind}"
    return found
