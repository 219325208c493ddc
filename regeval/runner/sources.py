"""The source files of a user's function, so that a run is repeated when one of them changes."""

import ast
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path


def _package_files(name: str, folders: Sequence[Path]) -> list[Path]:
    """Of a module or a whole package, which is not imported."""
    installed = None if name in sys.modules else importlib.util.find_spec(name)
    spec = installed or PathFinder.find_spec(name, [*sys.path, *map(str, folders)])
    if spec is None:
        return []
    if spec.submodule_search_locations is None:
        return [Path(spec.origin)] if spec.origin and spec.has_location else []
    return sorted(
        file for one in spec.submodule_search_locations for file in Path(one).rglob("*.py")
    )


def _is_library(file: Path) -> bool:
    return "site-packages" in file.parts or file.is_relative_to(sysconfig.get_path("stdlib"))


def _imports(file: Path) -> Iterator[str]:
    with suppress(OSError, SyntaxError, ValueError):  # which the notebook will report
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def source_files(function: str, folders: Sequence[Path]) -> list[Path]:
    """Of "module:function": its package's, and those of the user's that they import."""
    package = function.partition(":")[0].partition(".")[0]
    seen = {package, "regeval"}
    files = _package_files(package, folders)
    for file in files:  # which grows
        names = set() if _is_library(file) else set(_imports(file)) - seen
        seen |= names
        for name in sorted(names):
            files += [one for one in _package_files(name, folders) if not _is_library(one)]
    return files
