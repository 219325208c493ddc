"""Running work on dask: whichever scheduler is active, with BLAS held to one thread."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from regeval.engine.cluster import TOPIC, active_client, raising_as_filters_ask, warnings_relayed
from regeval.errors import InputError

T = TypeVar("T")

_state = threading.local()
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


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


def work_of(runner: object) -> partial | None:
    """The function and the settings, if this is what a `task` calls."""
    return runner.args[0] if isinstance(runner, partial) and runner.func is _run else None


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


def _compute_tasks(tasks: Sequence[Delayed], client: Any, bar: tqdm) -> list[Any]:
    graph = _one_graph(tasks)
    keys = [item.key for item in tasks]
    if client:
        return _compute_on_cluster(graph, keys, client, bar)
    run: Any = dask.base.get_scheduler(collections=tasks[:1])
    wanted = set(keys)
    with Callback(posttask=lambda key, *_: bar.update(key in wanted)):
        return list(run(graph, keys))


def compute(tasks: Sequence[Any], description: str | None = None) -> list[Any]:
    """Compute tasks together; with a `description`, count them off on a progress bar."""
    if getattr(_state, "in_task", False):
        # The outer tasks already fill the cores.
        return list(dask.compute(*tasks, scheduler="synchronous"))
    client = active_client()
    with raising_as_filters_ask():
        if not tasks or not all(map(_is_a_task, tasks)):
            return list(dask.compute(*tasks))
        with progress(None, description, len(tasks)) as bar:
            return _compute_tasks(tasks, client, bar)


def lazy_stack(tasks: Sequence[Delayed], shape: tuple[int, ...], dtype: Any) -> da.Array:
    """Join tasks that each give one subject's array."""
    active_client()  # the user may compute the array
    meta = np.empty((0,) * len(shape), dtype)
    return da.stack([da.from_delayed(item, shape, dtype, meta=meta) for item in tasks])
