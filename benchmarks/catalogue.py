"""The table of benchmarks.

A benchmark's module has `run(options)`, and `add_options(parser)` if it has options of its own.
A benchmark with steps is a package, in which each step is such a module. They run in this order.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Benchmark:
    """`peers` are the libraries that it uses beyond regeval's own dependencies."""

    module: str
    summary: str
    peers: str = ""
    steps: tuple[str, ...] = ()
    has_folder: bool = False
    needs_real_data: bool = True


CONTENDERS = "ANTsPy, Greedy, scikit-image"
BENCHMARKS = {
    "compare": Benchmark(
        "speed.compare", "Time and memory of `regeval compare` at 1 mm", has_folder=True
    ),
    "viewer": Benchmark(
        "speed.viewer", "Time of the viewer, and of keeping its volumes", has_folder=True
    ),
    "cohort": Benchmark(
        "speed.cohort",
        "Time and memory of `regeval compare` on many cases",
        has_folder=True,
        needs_real_data=False,
    ),
    "large": Benchmark(
        "speed.large", "Time and memory of `regeval compare` on large pairs", has_folder=True
    ),
    "cold": Benchmark("speed.cold", "Time of a first run, which compiles", needs_real_data=False),
    "scale": Benchmark(
        "speed.scale", "Time of specificity on 274 volumes, in 2 GB", has_folder=True
    ),
    "error-speed": Benchmark("speed.error", "Time and memory of the error estimate", "Greedy"),
    "specificity": Benchmark("speed.specificity", "Time and memory of specificity", "faiss"),
    "overlap": Benchmark("speed.overlap", "Time of generalised overlap"),
    "shuffle": Benchmark("speed.shuffle", "Time of shuffle distances"),
    "surfaces": Benchmark("speed.surfaces", "Time of the surface metrics", "surface-distance"),
    "registration": Benchmark(
        "registration",
        "Overlap and time of the registration methods",
        "ANTsPy, Greedy",
        steps=("anatomies", "slices", "volumes"),
    ),
    "groups": Benchmark(
        "groups",
        "How often the verdict on a group is right",
        CONTENDERS,
        steps=("register", "rank", "labels", "conventions", "calibrate"),
        has_folder=True,
    ),
    "pairs": Benchmark(
        "pairs",
        "How often the verdict on pairs is right",
        CONTENDERS,
        steps=("register", "rank", "quality", "best", "calibrate"),
        has_folder=True,
    ),
    "error": Benchmark(
        "error",
        "How well the error in millimetres is estimated",
        CONTENDERS,
        steps=(
            "register",
            "verdicts",
            "accuracy",
            "robustness",
            "own_search",
            "best",
            "conventions",
        ),
        has_folder=True,
    ),
    "clicks": Benchmark(
        "clicks.duels", "How often simulated clicks settle a duel", CONTENDERS, has_folder=True
    ),
    "uncertainty": Benchmark("uncertainty", "False winners and missed outliers in groups"),
}
