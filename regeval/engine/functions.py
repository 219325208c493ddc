"""A user's own function: finding it by its name, and saying which one failed, and on what."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError, brief

FUNCTION_NAME = re.compile(r"(?P<module>[^\W\d][\w.]*):(?P<function>[^\W\d][\w.]*)")
FOLDERS_VARIABLE = "REGEVAL_MODULE_FOLDERS"  # for a notebook, which runs in a folder of its own


def is_function(given: object) -> bool:
    """Or the name of one, as "module:function"."""
    return callable(given) or (isinstance(given, str) and bool(FUNCTION_NAME.fullmatch(given)))


def _imported(name: str) -> Any:
    module, _, path = name.partition(":")
    # The folders come last, so that no file of the user's can hide a library.
    folders = os.environ.get(FOLDERS_VARIABLE, str(Path.cwd())).split(os.pathsep)
    sys.path += [folder for folder in folders if folder not in sys.path]
    importlib.invalidate_caches()
    try:
        return reduce(getattr, path.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f"cannot import {name}: {type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class UserFunction:
    """Its `role` is what it stands for: a method, a distance or a measure.

    What it gives is never cached, since no hash could cover all that a function depends on.
    """

    function: Callable[..., Any]
    role: str
    name: str

    @classmethod
    def of(cls, given: Any, role: str, name: str = "") -> "UserFunction":
        function = _imported(given) if isinstance(given, str) and is_function(given) else given
        if not callable(function):
            raise InputError(
                f'a {role} must be a function, or its name as "module:function", not {brief(given)}'
            )
        named = getattr(function, "func", function)  # of a partial
        own_name = getattr(named, "__name__", type(named).__name__)
        by_text = given.partition(":")[2] if isinstance(given, str) else ""
        return cls(function, role, name or by_text or own_name)

    def refusal(self, case: str, cause: str) -> InputError:
        own_name = getattr(self.function, "__name__", self.name)
        also = f" ({own_name})" * (own_name not in (self.name, "<lambda>"))
        return InputError(f"the {self.role} {self.name}{also} failed on {case}: {cause}")

    def array(self, case: str, shape: tuple[int, ...], *args: Any, **named: Any) -> np.ndarray:
        """What the function returns, which must be real numbers of this `shape`."""
        try:
            returned = self.function(*args, **named)
            is_tensor = hasattr(returned, "detach")
            values = np.asarray(returned.detach().cpu() if is_tensor else returned)
        except Exception as error:
            raise self.refusal(case, f"{type(error).__name__}: {error}") from error
        wanted = f"an array of shape {shape}" if shape else "one number"
        if values.dtype.kind not in "biuf":
            raise self.refusal(case, f"it returned {brief(returned)}, but must return {wanted}")
        if values.shape != shape:
            raise self.refusal(case, f"it returned shape {values.shape}, but must return {wanted}")
        return values

    def number(self, case: str, *args: Any) -> float:
        return float(self.array(case, (), *args))
