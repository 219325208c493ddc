"""The `regeval` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pkgutil import resolve_name
from typing import Any, TextIO

from regeval.cli.arguments import parse
from regeval.engine.signals import unwinding_before_exit
from regeval.errors import InputError, InputWarning

CLOSED_PIPE = 141  # the status of a program that SIGPIPE ends
# A command is the function of its name, in the module of its name unless it is listed here.
MODULES = {"score": "compare", "inspect": "compare", "export": "run", "verify": "run"}


def _one_line_warnings() -> None:
    seen: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *details, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            with suppress(BrokenPipeError):  # the results are still to be saved
                print(f"regeval: warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    warnings.simplefilter("always", InputWarning)
    # Without a home it says so at length, and does as well with a temporary folder.
    logging.getLogger("matplotlib").addFilter(
        lambda record: "config_or_cache" not in record.funcName
    )


def _cluster(address: str | None) -> AbstractContextManager:
    if not address:
        return nullcontext()
    from regeval.engine.tasks import connected

    return connected(address)


def _call_command(arguments: Namespace) -> int:
    """Imports make many lasting objects, which the garbage collector need not visit."""
    name = arguments.command
    gc.disable()
    try:
        command = resolve_name(f"regeval.cli.{MODULES.get(name, name)}:{name}")
    finally:
        gc.enable()
    gc.freeze()
    try:
        return command(arguments) or 0
    finally:
        gc.unfreeze()
        atexit.register(gc.freeze)


def _run(arguments: Namespace) -> int:
    try:
        with unwinding_before_exit(), warnings.catch_warnings(), _cluster(arguments.scheduler):
            _one_line_warnings()
            return _call_command(arguments)
    except BrokenPipeError:
        raise
    except (InputError, OSError, MemoryError) as error:
        cause = "out of memory" if isinstance(error, MemoryError) else error
        print("regeval: error:", cause, *getattr(error, "__notes__", ()), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("regeval: interrupted", file=sys.stderr)
        return 130


def _discard(*streams: TextIO) -> None:
    """Or Python would try again to flush them at exit, and complain."""
    for stream in streams:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 when done, 2 for bad input, and 1 when the work itself fails."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return _run(parse(argv))
        finally:
            sys.stdout.flush()
            sys.stderr.flush()
    except BrokenPipeError:  # as when `head` has read enough
        _discard(sys.stdout, sys.stderr)
        return CLOSED_PIPE
    except OSError as error:  # the output goes to a full disk
        print("regeval: error:", error, file=sys.stderr)
        _discard(sys.stdout)
        return 1
