"""`regeval compare`."""

from argparse import Namespace

from regeval.cli.comparing import request_for, run_and_report, study_from
from regeval.comparison.report.brief import brief_comparison
from regeval.comparison.report.json import comparison_json
from regeval.comparison.report.text import comparison_text
from regeval.engine.memory import reuse_freed_memory


def run(arguments: Namespace) -> None:
    reuse_freed_memory()
    study = study_from(arguments)
    request = request_for(study, pictures=bool(arguments.out))
    as_text = comparison_text if arguments.verbose else brief_comparison
    run_and_report(study, request, arguments, as_text, comparison_json)
