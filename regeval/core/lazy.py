"""Taking a lazy array apart into its subjects."""

from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.utils import ensure_dict

# One subject's array, or a task that gives it.
Voxels = np.ndarray | Delayed


def each_subject(data: Any) -> list[Voxels]:
    """One array, or one task, for each index of the first axis."""
    if not isinstance(data, da.Array):
        return list(data)
    whole_images = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
    keys = list(flatten(whole_images.__dask_keys__()))
    # Not fused, as `to_delayed` would: two uses of one file must stay one task, and so one read.
    needed, _ = cull(ensure_dict(whole_images.dask), keys)
    layer = f"subjects-{whole_images.name}"
    graph = HighLevelGraph.from_collections(layer, needed, dependencies=())
    blocks: list[Any] = [Delayed(key, graph, layer=layer) for key in keys]
    sizes = whole_images.chunks[0]
    return [block[i] for block, size in zip(blocks, sizes, strict=True) for i in range(size)]
