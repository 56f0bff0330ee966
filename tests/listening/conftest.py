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
        yield lambda *sources, **options: stack.enter_context(
            ListeningTest(*sources, **{"port": 0, "practice_rounds": 0} | options)
        )


@pytest.fixture
def open_page(browser):
    pages, errors = [], []

    def open_page(url, script="", **device):
        page = browser.new_page(**device)
        page.on("pageerror", lambda error: errors.append(error))
        own = (url, "blob:")
        page.on("request", lambda asked: asked.url.startswith(own) or errors.append(asked.url))
        page.add_init_script(script)
        page.goto(url)
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert errors == []
