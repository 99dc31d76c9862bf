"""One lab of the clusters a and b serves all tests, and each test has streams of its own."""

import contextlib
import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

import tailcast

LAB_SCRIPT = Path(__file__).parents[3] / "scripts" / "lab"
WAIT = 60
names = (f"s{number}" for number in itertools.count())


class Lab:
    def __init__(self, directory, *options):
        self.directory = directory
        self.run("up", *options)
        nodes = json.loads((directory / "lab.json").read_text())["nodes"]
        self.servers = {node["cluster"]: node["server"] for node in nodes}

    def run(self, verb, *arguments):
        subprocess.run([LAB_SCRIPT, verb, self.directory, *arguments], check=True, timeout=2 * WAIT)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.run("down")


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab"), "--clusters", "a,b") as lab:
        yield lab


@pytest.fixture
def client(lab):
    return tailcast.Client(lab.servers["a"], retry_for=WAIT)


@pytest.fixture
def stream(client):
    """A new stream of one shard, which is copied to cluster b."""
    name = next(names)
    client.create_stream(name, to=["b"])
    return name


def numbers(first, end):
    return [b"%100d" % number for number in range(first, end)]


def produce(client, stream, values):
    with client.producer(stream) as producer:
        for value in values:
            producer.send(value)


def take(consumer, count):
    return [consumer.next(WAIT).value for _ in range(count)]


def wait_until(holds):
    deadline = time.monotonic() + WAIT
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def python(code, *arguments):
    """Starts an interpreter in which `client` and `stream` are those of the first two arguments."""
    start = "import sys, tailcast\nclient, stream = tailcast.Client(sys.argv[1]), sys.argv[2]\n"
    command = [sys.executable, "-u", "-c", start + code, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
