"""Seeing from outside which NIfTI files have their voxels read. Reading a header does not count."""

from pathlib import Path

import numpy as np
from nibabel.arrayproxy import ArrayProxy

ENDINGS = (".nii", ".nii.gz", ".img")


def watch_voxel_reads(patch, note):
    """Calls `note` with the file's path at each read. `patch` is as `setattr`."""

    def watch(owner, name, file_of):
        read = getattr(owner, name)

        def watched(source, *arguments, **options):
            file = file_of(source)
            path = str(getattr(file, "name", file))
            if path.endswith(ENDINGS):
                note(Path(path).absolute())
            return read(source, *arguments, **options)

        patch(owner, name, watched)

    watch(ArrayProxy, "__array__", lambda proxy: proxy.file_like)
    watch(ArrayProxy, "__getitem__", lambda proxy: proxy.file_like)
    watch(np, "fromfile", lambda file: file)  # a compressed file is read whole, and then inflated


def log_voxel_reads(log):
    """For the rest of a worker's life."""

    def note(path):
        with log.open("a") as lines:
            print(path, file=lines)

    watch_voxel_reads(setattr, note)
