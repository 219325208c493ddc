"""Each labelled structure's overlap and distances, in every pair."""

import numpy as np

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.measure import Measure, Variables
from regeval.comparison.stats.ranking import DIM


def by_structure(evaluation: Evaluation, measure: Measure) -> Variables:
    """NaN where an image of the pair does not have the structure."""
    found = evaluation.by_case(lambda case: case.structures)
    ids = sorted({label for cases in found for case in cases for label in case})
    if not ids:
        return {}
    values = np.full((len(found), len(found[0]), len(ids), 3), np.nan)
    for method, cases in enumerate(found):
        for pair, case in enumerate(cases):
            values[method, pair, np.searchsorted(ids, list(case))] = np.reshape(
                list(case.values()), (-1, 3)
            )
    names = [evaluation.request.label_names.get(label, str(label)) for label in ids]
    names = [
        f"{one} ({label})" if names.count(one) > 1 else one
        for one, label in zip(names, ids, strict=True)
    ]
    variables: Variables = {"structure": ("structure", np.array(names, object))}
    for column, name in enumerate((measure.name, *measure.parts)):
        variables[name] = (DIM, "pair", "structure"), values[..., column]
    return variables
