import argparse
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import astuple
from pathlib import Path
from statistics import median

from benchmarks.measure import Contestant, Figures
from benchmarks.processes import BenchmarkError
from benchmarks.rig import Rig
from benchmarks.scenarios import BASELINE, SCENARIOS, Scenario


def _run(scenarios: list[Scenario], rounds: int, seconds: int) -> dict[str, list[Figures]]:
    results: dict[str, list[Figures]] = {scenario.name: [] for scenario in scenarios}
    with ExitStack() as stack:
        rig = Rig(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gateway-bench-"))), stack)
        contestants = {scenario.name: Contestant(rig, scenario, stack) for scenario in scenarios}
        # Many short turns, so that a machine whose speed drifts treats every proxy alike.
        for number in range(1, rounds + 1):
            print(f"round {number} of {rounds}", file=sys.stderr)
            for name, contestant in contestants.items():
                results[name].append(contestant.measure(seconds))
    return results


def _report(scenarios: list[Scenario], results: dict[str, list[Figures]]) -> bool:
    """Prints the medians, and says whether every floor held."""
    medians = {name: Figures(*map(median, zip(*map(astuple, each), strict=True))) for name, each in results.items()}
    # Each round is compared with the baseline's turn in that same round.
    ratios = {
        name: median(own.per_second / base.per_second for own, base in zip(each, results[BASELINE.name], strict=True))
        for name, each in results.items()
    }
    print(f"\n| proxy | requests a second | range | to {BASELINE.name} | CPU µs a request | p50 ms | p99 ms | MB |")
    print("| --- |" + " ---: |" * 7)
    for name in sorted(medians, key=lambda name: not name.startswith("gateway")):
        figures, rates = medians[name], [each.per_second for each in results[name]]
        print(
            f"| {name} | {figures.per_second:,.0f} | {min(rates):,.0f} to {max(rates):,.0f} | {ratios[name]:.2f} "
            f"| {figures.cpu_microseconds:.0f} | {figures.p50_milliseconds:.1f} | {figures.p99_milliseconds:.1f} "
            f"| {figures.megabytes:.0f} |"
        )
    print("\n| proxy | Redis calls a request | Redis CPU µs a request |\n| --- | ---: | ---: |")
    for name, figures in medians.items():
        if figures.redis_calls:
            print(f"| {name} | {figures.redis_calls:.3f} | {figures.redis_microseconds:.1f} |")
    print()
    floors = {scenario.name: scenario.floor for scenario in scenarios if scenario.floor is not None}
    for name, floor in floors.items():
        print(f"{name}: {ratios[name]:.2f} against a floor of {floor}: {'held' if ratios[name] >= floor else 'MISSED'}")
    return all(ratios[name] >= floor for name, floor in floors.items())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--rounds", type=int, default=11, choices=range(1, 101), metavar="N")
    parser.add_argument("--seconds", type=int, default=2, choices=range(1, 3601), metavar="N", help="of each round")
    parser.add_argument("--only", default="", metavar="TEXT", help="the scenarios with this in their name, and Caddy")
    arguments = parser.parse_args()
    scenarios = [scenario for scenario in SCENARIOS if arguments.only in scenario.name or scenario is BASELINE]
    try:
        return 0 if _report(scenarios, _run(scenarios, arguments.rounds, arguments.seconds)) else 1
    except BenchmarkError as error:
        print(error, file=sys.stderr)
        return 1


raise SystemExit(main())
