"""The paper's experiment on your own music: clips, their coded versions and a listening test."""

from typing import TYPE_CHECKING

from skpercept._lazy import lazy_names

# Names load on first use, so that making clips needs no web server.
_HOMES = {
    "Ladder": "_ladder",
    "ListeningTest": "listening",
    "RatingsExport": "listening",
    "degrade": "_ladder",
    "export_ratings": "listening",
}
_SUBMODULES = ("layer1", "listening")

__all__ = ["Ladder", "ListeningTest", "RatingsExport", "degrade", "export_ratings"]

if TYPE_CHECKING:
    from skpercept.experiment._ladder import Ladder, degrade
    from skpercept.experiment.listening import ListeningTest, RatingsExport, export_ratings

__getattr__, __dir__ = lazy_names(__name__, _HOMES, _SUBMODULES)
