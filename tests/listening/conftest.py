from contextlib import ExitStack

import pytest

from skpercept.experiment.listening import ListeningTest
from tests.listening.support import write_ladder


@pytest.fixture
def table(tmp_path):
    """Two clips at three rungs."""
    return write_ladder(tmp_path / "study")


@pytest.fixture
def serve():
    """Start a test on a free loopback port, with no practice unless asked; it stops by itself."""
    with ExitStack() as stack:
        yield lambda table, **options: stack.enter_context(
            ListeningTest(table, **{"port": 0, "practice_rounds": 0} | options)
        )
