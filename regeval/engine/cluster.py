"""A dask cluster that someone else has started, and what its workers have to say."""

import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import dask

from regeval.errors import InputError, InputWarning, warn, warnings_sent_to

TIMEOUT = 10  # seconds
# Of the events that carry this process's warnings. Other users of the cluster have their own.
TOPIC = f"regeval-warnings-{os.urandom(8).hex()}"

_listening: weakref.WeakSet = weakref.WeakSet()
_turned_into_errors: list[InputWarning] = []


def connect(address: str) -> Any:
    """A client, to which all later work goes until it is closed."""
    from distributed import Client

    try:
        client = Client(address, timeout=TIMEOUT)
    except (OSError, ValueError) as error:
        raise InputError(f"no dask scheduler answers at {address}: {error}") from error
    if not client.nthreads():
        print(f"Waiting for a worker to join {address}", file=sys.stderr)
    return client


@contextmanager
def connected(address: str) -> Iterator[None]:
    """For a command, which has one line for an error."""
    from distributed import KilledWorker

    with connect(address):
        try:
            yield
        except KilledWorker as error:
            name, _, case = str(error.task).partition(" ")
            raise OSError(
                f"each worker that took on {case or name} died. Have they enough memory?"
            ) from error


def _repeat_warning(event: tuple[float, str]) -> None:
    """In the client's own thread, which hears of a task's warnings before it does of its end."""
    try:
        warn(event[1])
    except InputWarning as error:
        _turned_into_errors.append(error)


def active_client() -> Any:
    """If work goes to a cluster. From now on, the client listens for the workers' warnings."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "subscribe_topic"):
        return None
    if client not in _listening:
        client.subscribe_topic(TOPIC, _repeat_warning)  # type: ignore[union-attr]
        _listening.add(client)
    return client


@contextmanager
def raising_as_filters_ask() -> Iterator[None]:
    """A warning that the user's filters make an error is raised here, in the user's thread."""
    _turned_into_errors.clear()
    yield
    if _turned_into_errors:
        raise _turned_into_errors[0]


def warnings_relayed(topic: str) -> AbstractContextManager:
    """On a worker, to the process that listens to the `topic`."""
    module = sys.modules.get("distributed.worker")
    state = module and getattr(module.thread_state, "execution_state", None)
    return warnings_sent_to(partial(state["worker"].log_event, topic)) if state else nullcontext()
