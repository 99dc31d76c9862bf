"""The tests of franz-go's package kgo, against a real Kafka broker and against Tailcast.

Usage: python franz.py DIRECTORY PROGRAM [PATTERN], where the program is the compiled tests.
"""

import collections
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import tomllib
from harness.broker import Broker
from harness.lab import Lab, run

SETTINGS = {"KGO_TEST_RF": "1", "KGO_TEST_RECORDS": "50000", "KGO_LOG_LEVEL": "none"}
MOST_SECONDS = 240


def outcomes(program: str, tests: list[str], address: str, logs: Path) -> dict[str, str]:
    """Each test has a process of its own, because a panic or a time-out ends the process."""

    def outcome(test: str) -> str:
        command = [program, "-test.v", f"-test.run=^{test}$", f"-test.timeout={MOST_SECONDS}s"]
        environment = os.environ | SETTINGS | {"KGO_SEEDS": address}
        log = logs / f"{test}.log"
        with log.open("w") as output:
            done = subprocess.run(command, env=environment, cwd=Path(program).parent, stdout=output, stderr=output)
        if done.returncode != 0:
            return "fail"
        return "skip" if f"--- SKIP: {test} " in log.read_text(errors="replace") else "pass"

    logs.mkdir()
    with ThreadPoolExecutor(4) as threads:
        return dict(zip(tests, threads.map(outcome, tests), strict=True))


def judge(kafka: dict[str, str], ours: dict[str, str]) -> bool:
    """Each test that does not pass on Tailcast needs a reason in franz.toml, and no other may have one."""
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())["exception"]
    reasons = {test: (one["outcome"], one["reason"]) for one in listed for test in one["tests"]}
    for who, results in {"Kafka": kafka, "Tailcast": ours}.items():
        print(f"franz-go on {who}: {dict(collections.Counter(results.values()))}")
    is_good = True
    for test, outcome in ours.items():
        expected, reason = reasons.get(test, ("pass", ""))
        if outcome != expected:
            is_good, reason = False, f"FAULT: it should {expected}"
        if reason or kafka[test] != outcome:
            print(f"{test}: Kafka {kafka[test]}, Tailcast {outcome}. {reason}")
    return is_good


def main() -> None:
    directory, program, pattern = Path(sys.argv[1]), sys.argv[2], "".join(sys.argv[3:])
    tests = [test for test in run(program, "-test.list=^Test").decode().split() if re.search(pattern, test)]
    with Broker(directory / "kafka") as broker:
        kafka = outcomes(program, tests, broker.address, directory / "on-kafka")
    with Lab(directory / "lab", "--clusters", "a") as lab:
        ours = outcomes(program, tests, lab.brokers(), directory / "on-tailcast")
    sys.exit(0 if tests and judge(kafka, ours) else 1)


if __name__ == "__main__":
    main()
