"""Run the experiment of Oh et al. on your own music: cut clips, code them, and have them rated."""

from typing import TYPE_CHECKING

from skpercept._utils import lazy_names

if TYPE_CHECKING:
    from skpercept.experiment._demo_piece import demo_piece
    from skpercept.experiment._ladder import Ladder as Ladder
    from skpercept.experiment._ladder import degrade as degrade
    from skpercept.experiment.listening import ListeningTest as ListeningTest
    from skpercept.experiment.listening import RatingsExport as RatingsExport
    from skpercept.experiment.listening import export_ratings as export_ratings

# Each name is imported on first use, so that making clips does not load the listening test.
_CONTENTS = {
    "_ladder": "Ladder degrade",
    "layer1": "",
    "listening": "ListeningTest RatingsExport export_ratings",
}
__getattr__, __dir__ = lazy_names(__name__, _CONTENTS, internal={"_demo_piece": "demo_piece"})
