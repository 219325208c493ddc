"""Printing results."""

import pandas as pd


def print_table(title: str, table: pd.DataFrame | pd.Series, decimals: int = 2) -> None:
    print(f"\n{title}\n{table.round(decimals).to_string()}", flush=True)


def print_times(case: str, ours: float, peer_name: str, peer: float | None) -> None:
    """The times are in seconds. The peer's is None if it was not run."""
    line = f"{case}: regeval {ours:.3f} s"
    if peer is not None:
        line += f", {peer_name} {peer:.3f} s, {peer / ours:.1f}x as fast"
    print(line, flush=True)
