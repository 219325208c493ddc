"""`regeval export`."""

from argparse import Namespace

from regeval.runner.export import export_site


def run(arguments: Namespace) -> None:
    print(export_site(arguments.runs, arguments.out, arguments.title))
