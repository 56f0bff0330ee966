"""Pairs and ratings: your tables, webMUSHRA's results, and public listening tests."""

from typing import TYPE_CHECKING

from skpercept._utils import lazy_names
from skpercept.datasets._cells import as_text, from_text, is_file, to_label, to_number, to_path
from skpercept.datasets._columns import NO_VALUE, read_labels, read_numbers
from skpercept.datasets._folders import (
    NoTestsError,
    SystemPair,
    pair_systems,
    stem_of,
    system_names,
)
from skpercept.datasets._headers import NAMES as COLUMN_NAMES
from skpercept.datasets._headers import batch_columns, key
from skpercept.datasets._screening import screen
from skpercept.datasets._suffixes import has_audio_suffix
from skpercept.datasets._tables import Row, Table, read_table

if TYPE_CHECKING:
    from skpercept.datasets._fetching import fetch_ratings as fetch_ratings
    from skpercept.datasets._loaders import load_pairs as load_pairs
    from skpercept.datasets._loaders import load_ratings as load_ratings
    from skpercept.datasets._public.catalogue import TESTS, describe
    from skpercept.datasets._public.download import fetch_table

# The loaders import scikit-learn, which reading or writing a table's text does not need.
__getattr__, __dir__ = lazy_names(
    __name__,
    public={"_fetching": "fetch_ratings", "_loaders": "load_pairs load_ratings"},
    internal={"_public.catalogue": "TESTS describe", "_public.download": "fetch_table"},
)
