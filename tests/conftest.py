import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


def pytest_configure():
    # Tests run in parallel, and the idle threads of one process would take time from the others.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if os.environ.get("SKPERCEPT_REQUIRE_TORCH") == "1" and not find_spec("torch"):
        raise pytest.UsageError("SKPERCEPT_REQUIRE_TORCH is set, but PyTorch is not installed.")


def pytest_runtest_setup(item):
    wanted = os.environ.get("SKPERCEPT_SLOW", "1" if os.environ.get("CI") else "0")
    if item.get_closest_marker("slow") and wanted != "1":
        pytest.skip("slow: set SKPERCEPT_SLOW=1 to run it, as CI does")


@pytest.fixture(scope="session")
def absent():
    """Call with a reason when something outside the checkout is missing: skips, or fails in CI."""
    return pytest.fail if os.environ.get("CI") else pytest.skip


@pytest.fixture(scope="session")
def shared(absent):
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "rated").is_dir():
        absent("needs the listening tests and music in ../shared")
    return folder


@pytest.fixture(scope="module")
def browser(absent):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium")
    if chromium is None:
        absent("needs chromium on the PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def cli():
    """Run a command in this process; the result has exit_code, stdout and stderr."""
    from skpercept.cli import app

    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
