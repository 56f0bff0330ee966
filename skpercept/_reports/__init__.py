"""Reports, each a single HTML file that needs no other file. They need the ``plot`` extra.

To add a report, write a module here and a template that extends ``templates/base.html``. The module
makes its images with ``page`` and its audio excerpts with ``players``, and passes them to
``page.write_page``. The template shows them with the macros in ``templates/parts.html``.
"""

# ruff: noqa: E402
from skpercept._utils import require

require("matplotlib", extra="plot")

from skpercept._reports.evaluation import write_evaluation
from skpercept._reports.ranking import write_ranking
