"""Usage: python -m compare DIRECTORY [PATTERN]"""

import sys
from pathlib import Path

from harness.broker import Broker
from harness.java import Jvm
from harness.lab import Lab

from .stage import common_versions, observe, plays
from .verdict import judge

directory, pattern = Path(sys.argv[1]), "".join(sys.argv[2:])
with Broker(directory / "kafka") as broker, Lab(directory / "lab", "--clusters", "a") as lab, Jvm() as jvm:
    addresses = [broker.address, lab.brokers()]
    versions = common_versions(addresses)
    kafka, ours = (observe(address, jvm, versions, plays(versions, pattern)) for address in addresses)
sys.exit(0 if kafka and judge(kafka, ours, is_whole=not pattern) else 1)
