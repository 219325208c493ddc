"""Dask tasks, clusters, blocks of voxels, compile options, caches and scratch files."""
