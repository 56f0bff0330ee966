"""The paper's experiment on your own music: clips, their coded versions and a listening test."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Names load on first use, so that making clips needs no web server.
_HOMES = {
    "Ladder": "ladder",
    "ListeningTest": "listening",
    "RatingsExport": "listening",
    "degrade": "ladder",
    "export_ratings": "listening",
}
_SUBMODULES = ("layer1", "listening")

__all__ = ["Ladder", "ListeningTest", "RatingsExport", "degrade", "export_ratings"]

if TYPE_CHECKING:
    from skpercept.experiment.ladder import Ladder, degrade
    from skpercept.experiment.listening import ListeningTest, RatingsExport, export_ratings


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_SUBMODULES})
