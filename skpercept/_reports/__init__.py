"""Self-contained HTML pages. They need the ``plot`` extra.

A report is a module here and a template that extends ``templates/base.html``. The module gathers
drawings (``figures``), excerpts to play (``players``) and tables, and calls ``page.write_page``.
"""

# ruff: noqa: E402
from skpercept._utils import require

require("matplotlib", extra="plot")

from skpercept._reports.evaluation import write_evaluation
from skpercept._reports.ranking import write_ranking
