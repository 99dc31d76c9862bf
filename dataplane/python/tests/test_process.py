"""Signals, forks and exits, each in an interpreter of its own."""

import signal

import pytest

from conftest import WAIT, produce, python

# It prints only once the main thread has given up the GIL, which it does not do while it runs.
ANNOUNCE = """
import threading
sys.setswitchinterval(1000)
has_begun = threading.Event()
threading.Thread(target=lambda: has_begun.wait() and print("waiting"), daemon=True).start()
"""

WAITS = {
    "iteration": "with client.consumer(stream) as consumer: has_begun.set(); list(consumer)",
    "member": "with client.group_consumer(stream, stream) as member: has_begun.set(); member.next_batch()",
    "table": "with client.table(stream) as table: has_begun.set(); table.reach(0, 9)",
    "asyncio": """
import asyncio, tailcast.asyncio
async def main():
    # Any handler makes signals wake the loop. Without one, Python misses a signal that comes just before it sleeps.
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR2, print)
    async with tailcast.asyncio.Client(sys.argv[1]).consumer(stream) as consumer:
        has_begun.set()
        await consumer.next()
asyncio.run(main())
""",
}


@pytest.mark.parametrize("wait", WAITS)
def test_a_wait_releases_the_gil_and_ends_on_ctrl_c(lab, stream, wait):
    # A shell leaves the signal ignored in what it starts in the background.
    handler = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with python(handler + ANNOUNCE + WAITS[wait], lab.servers["a"], stream) as process:
        assert process.stdout.readline() == "waiting\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=WAIT)[1].endswith("KeyboardInterrupt\n")


def test_a_child_fails_clearly_and_leaves_its_parent_alone(lab, client, stream):
    produce(client, stream, [b"one", b"two"])
    code = """
import os
def in_child(*actions):
    if os.fork() == 0:
        for action in actions:
            try:
                print(action())
            except tailcast.AfterForkError as error:
                print("spawn" in str(error))
        sys.exit()
    assert os.wait()[1] == 0

in_child(lambda: next(client.consumer(stream)).value)
consumer, producer, table = client.consumer(stream), client.producer(stream), client.table(stream)
print(next(consumer).value)
in_child(consumer.next, lambda: producer.send(b""), lambda: len(table), tailcast.Client(sys.argv[1]).streams)
print(next(consumer).value, producer.send(b"").wait().sequence)
"""
    with python(code, lab.servers["a"], stream) as process:
        assert process.communicate(timeout=WAIT)[0].split() == ["b'one'"] * 2 + ["True"] * 4 + ["b'two'", "2"]


def test_the_interpreter_exits_while_a_daemon_thread_waits(lab, stream):
    code = "import threading\nthreading.Thread(target=client.consumer(stream).next, daemon=True).start()"
    with python(code, lab.servers["a"], stream) as process:
        assert (process.communicate(timeout=WAIT), process.returncode) == (("", ""), 0)
