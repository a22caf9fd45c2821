"""Scenarios in turn, each as fast as it will go."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple
from statistics import median

from benchmarks.measure import Contestant, Figures
from benchmarks.rig import Rig
from benchmarks.scenarios import Scenario


class Race:
    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        self._scenarios = scenarios
        self._results: dict[str, list[Figures]] = {scenario.name: [] for scenario in scenarios}

    def run(self, rig: Rig, stack: ExitStack, rounds: int, seconds: int) -> None:
        contestants = {scenario.name: Contestant(rig, scenario, stack) for scenario in self._scenarios}
        # Many short turns, so that a machine whose speed drifts treats every proxy alike.
        for number in range(1, rounds + 1):
            print(f"round {number} of {rounds}", file=sys.stderr)
            for name, contestant in contestants.items():
                self._results[name].append(contestant.measure(seconds))

    def ratio(self, scenario: Scenario) -> float:
        """Each round is compared with the other's turn in that same round."""
        pairs = zip(self._results[scenario.name], self._results[(scenario.against or scenario).name], strict=True)
        return median(own.per_second / other.per_second for own, other in pairs)

    def report(self) -> bool:
        """Prints the medians, and says whether every floor held."""
        print("\n| scenario | requests a second | range | ratio | CPU µs a request | p50 ms | p99 ms | MB |")
        print("| --- |" + " ---: |" * 7)
        notes, held = [], True
        for scenario in self._scenarios:
            name, ratio, rounds = scenario.name, self.ratio(scenario), self._results[scenario.name]
            figures = Figures(*map(median, zip(*map(astuple, rounds), strict=True)))
            rates = [each.per_second for each in rounds]
            print(
                f"| {name} | {figures.per_second:,.0f} | {min(rates):,.0f} to {max(rates):,.0f} | {ratio:.2f} "
                f"| {figures.cpu_microseconds:,.0f} | {figures.p50_milliseconds:.1f} | {figures.p99_milliseconds:.1f} "
                f"| {figures.megabytes:.0f} |"
            )
            if figures.redis_calls:
                cost = f"{figures.redis_calls:.3f} calls and {figures.redis_microseconds:.1f} µs of CPU"
                notes.append(f"{name}: a request costs Redis {cost}")
            if scenario.floor is not None:
                verdict = "held" if ratio >= scenario.floor else "MISSED"
                notes.append(f"{name}: {ratio:.2f} against a floor of {scenario.floor}: {verdict}")
                held &= ratio >= scenario.floor
        print("", *notes, sep="\n")
        return held
