"""From a public function's arguments to a request."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from regeval.comparison.inputs.group import match_group
from regeval.comparison.inputs.pairs import match_pairs
from regeval.comparison.request import Options, Request
from regeval.measures.settings import Settings


def make_request(arguments: Mapping[str, Any]) -> Request:
    """From the keywords of `compare`; or, if `fixed` is among them, of `compare_pairs`."""
    inputs = dict(arguments)

    def taken(record: type) -> dict[str, Any]:
        return {one.name: inputs.pop(one.name) for one in fields(record) if one.name in inputs}

    options = Options(**taken(Options), specificity=Settings(**taken(Settings))).checked()
    return match_pairs(options, **inputs) if "fixed" in inputs else match_group(options, **inputs)
