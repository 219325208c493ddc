"""`regeval export`."""

from argparse import Namespace

from regeval.errors import InputError
from regeval.runner.export import export_site
from regeval.runner.manifest import run_folders


def run(arguments: Namespace) -> None:
    out = arguments.out.resolve()
    found = {folder.resolve(): folder for path in arguments.runs for folder in run_folders(path)}
    folders = [folder for place, folder in found.items() if not place.is_relative_to(out)]
    if not folders:
        raise InputError(f"{arguments.out} holds the runs themselves; choose another --out")
    print(export_site(folders, arguments.out, arguments.title))
