"""A blind listening test in the browser, and the export of its ratings.

To start a test, ``_server`` has ``_stimuli`` list and check the audio, and ``_database`` store the
pairs and the ``_rules``. ``_app`` then serves the files in ``page`` and the audio, and passes each
step that a listener takes to ``_rounds``. ``_export`` needs only the database.
"""

from skpercept.experiment.listening._export import RatingsExport, export_ratings
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._server import ListeningTest, Progress

# Progress and Rules are imported because the pickles of earlier releases look for them here.
__all__ = ["ListeningTest", "RatingsExport", "export_ratings"]
