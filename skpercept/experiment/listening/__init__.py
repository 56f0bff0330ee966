"""A blind listening test in the browser, and the tables that come out of it."""

from skpercept.experiment.listening._export import RatingsExport, export_ratings
from skpercept.experiment.listening._server import ListeningTest

__all__ = ["ListeningTest", "RatingsExport", "export_ratings"]
