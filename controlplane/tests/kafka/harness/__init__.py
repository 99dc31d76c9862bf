"""Servers and Kafka clients as real processes, for the tests, the checks and the benchmark."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[4]
