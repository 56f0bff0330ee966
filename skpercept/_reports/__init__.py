"""Self-contained HTML pages. They need the ``plot`` extra.

A report is a module here and a template that extends ``templates/base.html``. The module gathers
drawings (``figures``), excerpts to play (``players``) and tables, and calls ``page.write_page``.
"""

from skpercept._extras import require

require("matplotlib", extra="plot")
