"""One comparison of Tailcast with Kafka, in the form that perf/src/report reads."""

import json
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

OURS = "Tailcast"
MOST_STOLEN_PERCENT = 5


def _stolen_and_all_ticks() -> tuple[int, int]:
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def _summary(values: list[float]) -> str:
    return f"{statistics.median_high(values):.4g} ({min(values):.4g} to {max(values):.4g})"


@dataclass
class Figure:
    title: str
    unit: str
    method: str
    rival: str
    aim: dict[str, float]
    ours: list[float] = field(default_factory=list)
    theirs: list[float] = field(default_factory=list)
    disturbed: list[str] = field(default_factory=list)

    def measure(self, rounds: int, ours: Callable[[], float], theirs: Callable[[], float]) -> None:
        """They take turns at going first. One round in which the hypervisor took too much is repeated."""
        may_repeat = rounds > 1
        while len(self.ours) < rounds:
            stolen_before, all_before = _stolen_and_all_ticks()
            values = {turn: turn() for turn in ((ours, theirs) if len(self.ours) % 2 else (theirs, ours))}
            stolen, all_ticks = _stolen_and_all_ticks()
            percent = 100 * (stolen - stolen_before) / (all_ticks - all_before)
            if percent > MOST_STOLEN_PERCENT:
                fate = "was repeated" if may_repeat else "counts"
                self.disturbed.append(f"A round in which the hypervisor took {percent:.0f}% {fate}")
                if may_repeat:
                    may_repeat = False
                    continue
            self.ours.append(values[ours])
            self.theirs.append(values[theirs])

    def publish(self, out: Path) -> None:
        """The report judges it."""
        ratios = [ours / theirs for ours, theirs in zip(self.ours, self.theirs, strict=True)]
        ((bound, target),) = self.aim.items()
        lines = [
            f"{OURS}: {_summary(self.ours)} {self.unit}",
            f"{self.rival}: {_summary(self.theirs)} {self.unit}",
            *self.disturbed,
            f"Against {self.rival}: {_summary(ratios)}, for a target of {bound.replace('_', ' ')} {target}",
        ]
        print(f"{self.title}. {self.method}", *lines, sep="\n    ", flush=True)
        stored = {
            "name": "kafka",
            "title": self.title,
            "unit": self.unit,
            "method": self.method,
            "contenders": [{"name": OURS, "values": self.ours}, {"name": self.rival, "values": self.theirs}],
            "targets": [{"against": [self.rival], "aim": self.aim}],
            "disturbed_rounds": self.disturbed,
            "notes": [],
            "faults": [],
            "timelines": [],
        }
        with (out / "figures.jsonl").open("a") as figures:
            print(json.dumps(stored), file=figures)
