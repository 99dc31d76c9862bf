import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import pytest
from harness.java import Jvm
from harness.lab import Lab
from harness.members import Reader

R = TypeVar("R", bound=Reader)


@pytest.fixture(scope="session")
def jvm() -> Iterator[Jvm]:
    with Jvm() as started:
        yield started


@pytest.fixture(scope="session")
def lab(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Lab]:
    """One node, for the tests that leave it running."""
    with Lab(tmp_path_factory.mktemp("lab"), "--clusters", "a") as started:
        yield started


@pytest.fixture
def own_lab(tmp_path: Path) -> Iterator[Callable[..., Lab]]:
    """Starts a lab with these options of `scripts/lab up`."""
    with contextlib.ExitStack() as stack:
        yield lambda *options: stack.enter_context(Lab(tmp_path, *options))


@pytest.fixture
def closing(own_lab: object) -> Iterator[Callable[[R], R]]:
    """Closes a member when the test ends, while the test's own lab is still up."""
    with contextlib.ExitStack() as stack:
        yield lambda member: stack.enter_context(contextlib.closing(member))


@pytest.fixture
def name(request: pytest.FixtureRequest) -> str:
    """For the test's stream and group."""
    return re.sub(r"\W+", "-", request.node.name).strip("-")
