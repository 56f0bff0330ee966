"""Helpers that several packages share. Importing them loads no scientific library."""

from skpercept._utils._cluster import (
    is_on_cluster,
    is_on_local_pool,
    mended_dask_backend,
    on_cluster,
)
from skpercept._utils._column_names import PAIR_NAMES, key, matching, split_note
from skpercept._utils._compatibility import MovedModules, VersionedPickle
from skpercept._utils._files import check_output_path, walk_files, write_atomically
from skpercept._utils._imports import lazy_names, require
from skpercept._utils._jit import kernel
from skpercept._utils._messages import Message, errors_about, explain_os_errors, message_of
from skpercept._utils._progress import progress_meter
from skpercept._utils._text import (
    command_line,
    comparable,
    first_few,
    plain_table,
    printable,
    short_name,
)
