"""`regeval compare`."""

import json
from argparse import Namespace

from regeval.cli.score import measure_settings
from regeval.errors import InputError
from regeval.io.atomic import make_folder
from regeval.io.images import open_labels, open_stack
from regeval.io.results import save_results
from regeval.report.output import save_table
from regeval.report.scores import comparison_json, comparison_table, comparison_text
from regeval.studies.comparison import compare


def by_name(items: list[str]) -> dict[str, str]:
    patterns: dict[str, str] = {}
    for item in items:
        name, _, pattern = item.partition("=")
        if not name or not pattern:
            raise InputError(f"{item!r} is not NAME=PATTERN, as in ants='ants/*.nii.gz'")
        if name in patterns:
            raise InputError(f"the name {name!r} is given twice")
        patterns[name] = pattern
    return patterns


def run(arguments: Namespace) -> None:
    images = {name: open_stack(pattern) for name, pattern in by_name(arguments.methods).items()}
    labels = {
        n: open_labels(p, fuzzy=arguments.fuzzy) for n, p in by_name(arguments.labels).items()
    }
    if arguments.out:
        make_folder(arguments.out)
    result = compare(images, labels, **measure_settings(arguments))
    print(
        json.dumps(comparison_json(result), indent=2) if arguments.json else comparison_text(result)
    )
    if arguments.out:
        save_results(result, arguments.out / "results.nc")
        save_table(comparison_table(result), arguments.out / "tables" / "comparison")
