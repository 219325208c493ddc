"""YAML settings files."""

from pathlib import Path
from typing import Any

import yaml

from regeval.errors import InputError
from regeval.io.tables import read_text

FORMAT_VERSION = 1


class _TextLoader(yaml.BaseLoader):
    """Reads every scalar as text, so that `no` and `010` stay what was typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value!r} is given twice", key.start_mark
                )
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    """A mapping whose scalars are all text. Its `version` is checked and removed."""
    try:
        settings = yaml.load(read_text(path), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (quote a pattern that starts with *)" if "alias" in str(error) else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not a YAML text file") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected lines of `name: value`")
    version = settings.pop("version", str(FORMAT_VERSION))
    if version != str(FORMAT_VERSION):
        raise InputError(f"{path}: this regeval reads version {FORMAT_VERSION}, not {version!r}")
    return settings
