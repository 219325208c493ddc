"""Running work on dask: on threads or on a cluster, with BLAS held to one thread."""

import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from regeval.errors import InputError, InputWarning, warn, warnings_sent_to
from regeval.stack.origins import inherit_origin
from regeval.stack.stacks import Voxels

TIMEOUT = 10  # seconds
# Of the events that carry this process's warnings. Other users of the cluster have their own.
TOPIC = f"regeval-warnings-{os.urandom(8).hex()}"

_listening: weakref.WeakSet = weakref.WeakSet()
_turned_into_errors: list[InputWarning] = []

T = TypeVar("T")

_state = threading.local()
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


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


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so only the last task to leave may lift it."""
    with _blas_lock:
        if _blas_users:
            limiter = _blas_users[0]
        else:
            limiter = _thread_pools().limit(limits=1, user_api="blas")
        _blas_users.append(limiter)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def _run(function: Callable[..., T], topic: str, case: str, *args: Any) -> T:
    nested = getattr(_state, "in_task", False)
    _state.in_task = True
    try:
        with single_threaded_blas(), nullcontext() if nested else warnings_relayed(topic):
            return function(*args)
    except Exception as error:
        if case and not isinstance(error, InputError):  # which names its file already
            error.add_note(f"while working on {case}")
        raise
    finally:
        _state.in_task = nested


def task_for(case: str, function: Callable[..., Any], /, *args: Any, **settings: Any) -> Delayed:
    """A `task` that names its `case` if it fails, or if a cluster's workers die of it."""
    name = getattr(function, "__name__", "task").strip("_")
    run = partial(_run, partial(function, **settings), TOPIC, case)
    key = f"{name}-{os.urandom(16).hex()} {case}".rstrip()
    return dask.delayed(run, name=name, pure=False)(*args, dask_key_name=key)


def task(function: Callable[..., Any], *args: Any, **settings: Any) -> Delayed:
    """`function(*args, **settings)` as a dask task; only `args` may hold lazy values."""
    return task_for("", function, *args, **settings)


def derived(function: Callable[..., np.ndarray], voxels: Voxels, **settings: Any) -> Delayed:
    """A `task` on one subject's voxels, which keeps their origin if they come from files."""
    return inherit_origin(task(function, voxels, **settings), voxels, function.__name__, settings)


def sent_once(value: object) -> Any:
    """Sent to a cluster once, however many tasks take it, and not searched for lazy parts."""
    return task(lambda: value)


def progress(items: Iterable[T] | None, description: str | None, total: int | None = None) -> tqdm:
    """A progress bar, on stderr or as a notebook's widget, if the work takes a while."""
    hidden = os.environ.get("REGEVAL_PROGRESS") == "0" or getattr(_state, "in_task", False)
    return tqdm(
        items,
        desc=description,
        total=total,
        file=sys.stderr,
        delay=2,
        mininterval=1,
        disable=hidden or description is None,
    )


def _is_a_task(item: object) -> bool:
    return isinstance(item, Delayed) and isinstance(item.dask, HighLevelGraph)


def _one_graph(tasks: Sequence[Delayed]) -> dict:
    """Dask's own merging of many collections takes time by the square of their number."""
    graphs: list[Any] = [item.dask for item in tasks]
    layers = {id(layer): layer for graph in graphs for layer in graph.layers.values()}
    steps = {key: step for layer in layers.values() for key, step in layer.items()}
    return cull(steps, [item.key for item in tasks])[0]


def _compute_on_cluster(graph: dict, keys: list, client: Any, bar: tqdm) -> list[Any]:
    """A cluster calls no local callbacks, so its futures are counted instead."""
    from distributed import as_completed

    futures = client.get(graph, keys, sync=False)
    for future in as_completed(futures):
        bar.update()
        if future.status == "error":
            future.result()
    return client.gather(futures)


def compute(
    tasks: Sequence[Any], description: str | None = None, most_at_once: int | None = None
) -> list[Any]:
    """Compute tasks together; with a `description`, count them off on a progress bar.

    On this machine's threads, no more than `most_at_once` run at a time.
    """
    if getattr(_state, "in_task", False):
        # The outer tasks already fill the cores.
        return list(dask.compute(*tasks, scheduler="synchronous"))
    client = active_client()
    with raising_as_filters_ask():
        if not tasks or not all(map(_is_a_task, tasks)):
            return list(dask.compute(*tasks))
        graph = _one_graph(tasks)
        keys = [item.key for item in tasks]
        with progress(None, description, len(tasks)) as bar:
            if client:
                return _compute_on_cluster(graph, keys, client, bar)
            run: Any = dask.base.get_scheduler(collections=tasks[:1])
            wanted = set(keys)
            n_threads = dask.config.get("num_workers", None) or CPU_COUNT
            is_limited = most_at_once is not None and most_at_once < n_threads
            limit = {"num_workers": most_at_once} if is_limited else {}
            with Callback(posttask=lambda key, *_: bar.update(key in wanted)):
                return list(run(graph, keys, **limit))


def lazy_stack(tasks: Sequence[Delayed], shape: tuple[int, ...], dtype: Any) -> da.Array:
    """Join tasks that each give one subject's array."""
    active_client()  # the user may compute the array
    meta = np.empty((0,) * len(shape), dtype)
    return da.stack([da.from_delayed(item, shape, dtype, meta=meta) for item in tasks])


class Pending(NamedTuple):
    """The tasks of each subject, and what makes the result from their values."""

    by_subject: list[Any]
    finish: Callable[[list[Any]], Any]


def finish_all(measures: Sequence[Pending], description: str | None = None) -> list[Any]:
    """The measures must have the same subjects. Each is done with before the next is read."""
    subjects = zip(*(measure.by_subject for measure in measures), strict=True)
    values = compute([task(tuple, list(tasks)) for tasks in subjects], description)
    by_measure = zip(measures, zip(*values, strict=True), strict=True)
    return [measure.finish(list(outputs)) for measure, outputs in by_measure]
