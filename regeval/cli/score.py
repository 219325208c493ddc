"""`regeval score`."""

from argparse import Namespace

from regeval.cli.comparing import request_for, run_and_report, with_flags
from regeval.comparison.report.brief import brief_score
from regeval.comparison.report.json import score_json
from regeval.comparison.report.text import score_text
from regeval.engine.memory import reuse_freed_memory
from regeval.errors import InputError, listed

NAME = "the registration"


def run(arguments: Namespace) -> None:
    reuse_freed_memory()
    options = {
        "images": tuple(arguments.images),
        "labels": tuple(arguments.labels or ()),
        "fields": arguments.fields,
        "convention": arguments.convention,
        "affines": arguments.affines,
        "invert": arguments.invert,
        "warped": arguments.warped,
    }
    method = {key: value for key, value in options.items() if value}
    study = with_flags({"methods": {NAME: method}}, arguments)
    request = request_for(study, pictures=bool(arguments.out))
    # An overlap alone is taken for the whole group's, so a missing file must not pass.
    unlabelled = [given.image.source for given in request.inputs_of(NAME) if not given.labels]
    if arguments.labels and unlabelled:
        raise InputError(
            f"none of the labels matches {listed(unlabelled, 3)}. Files pair by subject name"
        )
    as_text = score_text if arguments.verbose else brief_score
    run_and_report(study, request, arguments, as_text, score_json)
