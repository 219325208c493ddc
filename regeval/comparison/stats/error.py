"""The pairs' estimated errors as variables of a result."""

import numpy as np
import pandas as pd

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.measure import Measure, Variables
from regeval.comparison.stats.ranking import BY_PAIR, DIM
from regeval.measures.error.result import judge


def estimated_error(evaluation: Evaluation, measure: Measure) -> Variables:
    options = evaluation.request.options
    summaries = np.array(evaluation.by_case(lambda case: case.error.summary.as_reported()))
    errors, lows, highs, _ = np.moveaxis(summaries, -1, 0)
    long_name = f"median {measure.long_name} of the pairs that have one"
    variables: Variables = {
        measure.name: (DIM, pd.DataFrame(errors).median(axis=1), {"long_name": long_name}),
        measure.by_case: (BY_PAIR, errors),
        "error_low": (BY_PAIR, lows),
        "error_high": (BY_PAIR, highs),
        "error_resolution": (BY_PAIR, evaluation.by_case(lambda case: case.error.resolution)),
        "error_note": (BY_PAIR, evaluation.by_case(lambda case: case.error.reason)),
    }
    if tolerance := options.tolerance:
        outcomes = evaluation.by_case(lambda case: judge(case.error.summary, tolerance))
        variables["outcome"] = BY_PAIR, outcomes
    return variables
