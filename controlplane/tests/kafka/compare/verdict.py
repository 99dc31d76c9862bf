"""Sets what two brokers showed side by side, and finds a reason for each difference in differences.toml."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomllib

from .stage import FAILURE, Seen

ABSENT = "(absent)"


def _differences(path: str, kafka: Any, ours: Any) -> Iterator[str]:
    if isinstance(kafka, dict) and isinstance(ours, dict):
        for name in kafka | ours:
            yield from _differences(f"{path}.{name}", kafka.get(name, ABSENT), ours.get(name, ABSENT))
    elif isinstance(kafka, list) and isinstance(ours, list) and len(kafka) == len(ours):
        for at, pair in enumerate(zip(kafka, ours, strict=True)):
            yield from _differences(f"{path}.{at}", *pair)
    elif kafka != ours:
        yield f"{path}: Kafka {kafka!r:.400}, Tailcast {ours!r:.400}"


def judge(kafka: Seen, ours: Seen, is_whole: bool) -> bool:
    """Prints the counts. A reason that a whole run does not need is a failure too, so that the list stays true."""
    known = tomllib.loads((Path(__file__).parent / "differences.toml").read_text())["difference"]
    used: collections.Counter[str] = collections.Counter()
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    faults = []
    for name in kafka:
        count = counts[name.split(".")[0]]
        count["scenarios"] += 1
        sides = {"Kafka": kafka[name], "Tailcast": ours[name]}
        faults += [f"{name} has failed on {who}: {seen[FAILURE]}" for who, seen in sides.items() if FAILURE in seen]
        for label in [label for label in kafka[name] if label in ours[name] and label != FAILURE]:
            lines = list(_differences(f"{name}: {label}", kafka[name][label], ours[name][label]))
            reasons = [next((k["reason"] for k in known if re.match(k["matches"], line)), None) for line in lines]
            faults += [line for line, reason in zip(lines, reasons, strict=True) if not reason][:6]
            used.update({reason for reason in reasons if reason})
            count["equal" if not lines else "differ for a reason" if all(reasons) else "differ without one"] += 1
    for part, count in counts.items():
        print(f"{part}: {', '.join(f'{number} {what}' for what, number in count.items())}")
    for reason, number in used.most_common():
        print(f"{number:5} {reason}")
    if is_whole:
        needed = [one["reason"] for one in known if not one.get("sometimes")]
        faults += [f"this no longer differs: {reason}" for reason in needed if reason not in used]
    for fault in faults:
        print(f"FAULT: {fault}")
    return not faults
