"""Pairs and ratings, from your own tables, from webMUSHRA's results and from public tests."""

# A table is read in layers. ``_formats`` turns a file into rows of text, ``_cells`` says what the
# text of a cell means, and ``_tables`` finds the header and reads whole columns. On top of those,
# ``_ratings`` and ``_webmushra`` make ratings, which ``_loaders`` returns to the user.
# ``_folders`` makes pairs from folders and Kaldi lists, with ``_name_rules`` where names differ.

from typing import TYPE_CHECKING

from skpercept._utils import lazy_names
from skpercept.datasets._cells import (
    COLUMN_NAMES,
    as_text,
    batch_columns,
    from_text,
    is_file,
    to_label,
    to_number,
    to_path,
)
from skpercept.datasets._folders import (
    NoTestsError,
    SystemPair,
    has_audio_suffix,
    pair_systems,
    stem_of,
    system_names,
)
from skpercept.datasets._screening import screen
from skpercept.datasets._tables import NO_VALUE, Row, Table, read_labels, read_numbers, read_table

if TYPE_CHECKING:
    from skpercept.datasets._loaders import fetch_ratings as fetch_ratings
    from skpercept.datasets._loaders import load_pairs as load_pairs
    from skpercept.datasets._loaders import load_ratings as load_ratings
    from skpercept.datasets._public.catalogue import TESTS, describe
    from skpercept.datasets._public.download import fetch_table

# These names are imported on first use, because they need scikit-learn or the download libraries.
__getattr__, __dir__ = lazy_names(
    __name__,
    public={"_loaders": "fetch_ratings load_pairs load_ratings"},
    internal={"_public.catalogue": "TESTS describe", "_public.download": "fetch_table"},
)
