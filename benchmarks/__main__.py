"""`python -m benchmarks` lists the benchmarks, and `python -m benchmarks NAME` runs one."""

import argparse
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import regeval
from benchmarks.catalogue import BENCHMARKS, Benchmark
from benchmarks.shared.settings import configure, folder_for_settings

USAGE = """
Run one with `python -m benchmarks NAME`, and add --help for its options.
Real data are found through REGEVAL_TEST_DATA. With --tiny, no benchmark needs data or peers."""


def print_catalogue() -> None:
    for name, benchmark in BENCHMARKS.items():
        needs = ["real data"] if benchmark.needs_real_data else []
        if benchmark.peers:
            needs.append(f"peers: {benchmark.peers}")
        print(f"{name:14}{benchmark.summary:53}{'; '.join(needs)}".rstrip())
    print(USAGE)


def settings_parser(name: str, benchmark: Benchmark) -> argparse.ArgumentParser:
    """The options that must be known before the benchmark is imported."""
    parser = argparse.ArgumentParser(f"python -m benchmarks {name}", add_help=False)
    parser.add_argument(
        "--tiny", action="store_true", help="check that it works, on small simulated images"
    )
    parser.set_defaults(peers=None)
    if benchmark.peers:
        parser.add_argument(
            "--peers",
            action=argparse.BooleanOptionalAction,
            help=f"use {benchmark.peers}; this is the default unless --tiny is given",
        )
    return parser


def import_steps(benchmark: Benchmark) -> dict[str, ModuleType]:
    path = f"benchmarks.{benchmark.module}"
    if not benchmark.steps:
        return {"": import_module(path)}
    return {step: import_module(f"{path}.{step}") for step in benchmark.steps}


def full_parser(
    name: str, benchmark: Benchmark, steps: dict[str, ModuleType]
) -> argparse.ArgumentParser:
    descriptions = [f"{step}: {module.__doc__.strip()}" for step, module in steps.items()]
    parser = argparse.ArgumentParser(
        f"python -m benchmarks {name}",
        description="\n\n".join(text.removeprefix(": ") for text in descriptions),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        parents=[settings_parser(name, benchmark)],
        conflict_handler="resolve",  # Steps may share an option.
    )
    parser.set_defaults(steps=list(steps))
    if benchmark.has_folder:
        parser.add_argument(
            "folder", type=folder_for_settings, metavar="FOLDER", help="keeps work between runs"
        )
    if benchmark.steps:
        parser.add_argument("--steps", nargs="+", choices=benchmark.steps, help="by default, all")
    for module in steps.values():
        if hasattr(module, "add_options"):
            module.add_options(parser)
    return parser


def run(name: str, words: list[str]) -> None:
    benchmark = BENCHMARKS[name]
    settings, _ = settings_parser(name, benchmark).parse_known_args(words)
    with_peers = not settings.tiny if settings.peers is None else settings.peers
    configure(tiny=settings.tiny, with_peers=with_peers)
    steps = import_steps(benchmark)
    options = full_parser(name, benchmark, steps).parse_args(words)
    print(f"Measuring {Path(regeval.__file__).parent}", file=sys.stderr)
    for step in options.steps:
        if len(options.steps) > 1:
            print(f"\n== {step} ==", flush=True)
        steps[step].run(options)


def main(words: list[str]) -> None:
    if not words or words[0] in ("-h", "--help"):
        print_catalogue()
    elif words[0] in BENCHMARKS:
        run(words[0], words[1:])
    else:
        raise SystemExit(
            f"There is no benchmark {words[0]!r}. Choose from {', '.join(BENCHMARKS)}."
        )


if __name__ == "__main__":
    main(sys.argv[1:])
