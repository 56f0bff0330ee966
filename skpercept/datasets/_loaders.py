"""Tables as the X, y and groups of scikit-learn."""

import os
from collections.abc import Sequence

from sklearn.utils import Bunch

from skpercept.datasets._columns import read_labels, read_pairs
from skpercept.datasets._ratings import average, label_array, read_ratings
from skpercept.datasets._screening import warn_if_export_needs_screening
from skpercept.datasets._tables import read_table


def load_pairs(path: str | os.PathLike[str], *, encoding: str | None = None) -> Bunch:
    """Read a table of pairs: ``reference``, ``test``, and optionally ``group`` and ``condition``.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file. The paths in it are relative to its folder.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16. None works it out.

    Returns
    -------
    Bunch
        ``pairs``, a list of ``(reference, test)`` absolute paths, one for each row; ``groups`` and
        ``conditions``, arrays of str with shape (n_pairs,), or None without the column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "pairs.csv")
    ...     _ = table.write_text("reference,degraded\\na.wav,a.mp3\\n")
    ...     [pathlib.Path(clip).name for clip in load_pairs(table).pairs[0]]
    ['a.wav', 'a.mp3']
    """
    table = read_table(path, encoding=encoding)
    rows = list(table.rows)
    return Bunch(
        pairs=read_pairs(table, rows),
        groups=label_array(read_labels(table, rows, "group")),
        conditions=label_array(read_labels(table, rows, "condition")),
    )


def load_ratings(
    path: str | os.PathLike[str],
    *,
    scale: Sequence[float] | None = None,
    score_column: str | None = None,
    encoding: str | None = None,
    config: str | os.PathLike[str] | None = None,
    screen: bool = False,
    skip_pages: Sequence[str] | None = None,
    audio_root: str | os.PathLike[str] | None = None,
) -> Bunch:
    """Read a listening test: ``reference``, ``test``, ``score``, and optionally ``group``.

    Rows that name the same pair, such as one for each listener, are averaged.

    With a ``config``, read webMUSHRA's ``mushra.csv`` instead. A page's id is the group, and a
    stimulus's name the condition. Hidden references, generated anchors, training pages, other
    tests' rows and sessions that were sent again are left out, and a warning counts them.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file. The paths in it are relative to its folder.
    scale : (worst, best), default=None
        The scores of the worst and the best quality, such as ``(0, 10)``, or ``(10, 0)`` where
        higher is worse. None recognises 1-5 and 0-100, takes a ``dissimilarity`` column as it is,
        and raises ``ValueError`` for anything else.
    score_column : str, default=None
        The header of the scores, where it is unusual or several columns could be meant.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16. None works it out.
    config : path, default=None
        The YAML file that webMUSHRA ran the test from.
    screen : bool, default=False
        Leave out listeners who rated the hidden reference below 90 on more than 15% of the
        pages, not counting skipped ones (ITU-R BS.1534-3).
    skip_pages : list of str, default=None
        The ids of the pages to leave out, in which ``*`` stands for anything; ``[]`` keeps all.
        None leaves out those whose id or name says training, practice, familiarisation or the like.
    audio_root : path, default=None
        The folder that the config's paths start from. None takes the folder above ``configs``, or
        whichever folder around the config or the results holds the files.

    Returns
    -------
    Bunch
        pairs : list of (reference, test) absolute paths, in the table's or the config's order.
        target : (n_pairs,) dissimilarity, from 0 (the best score) to 100 (the worst).
        scale : (worst, best), the scores that a ``target`` of 100 and of 0 stand for.
        groups, conditions : (n_pairs,) of str, or None without the column.
        n_listeners : (n_pairs,) the number of ratings, or None where the table does not tell.
        target_sd : (n_pairs,) their standard deviation on ``target``'s scale, NaN where it is
        unknown, or None where the table does not tell.
        columns : the text of the other columns, as a list for each header. Where a pair's rows
        differ, their values are joined by "; ".
        left_out : for each reason, the number of webMUSHRA's ratings that were not used.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "ratings.csv")
    ...     _ = table.write_text("reference,test,mos\\na.wav,a.mp3,4.5\\na.wav,a.opus,2\\n")
    ...     load_ratings(table).target
    array([12.5, 75. ])
    """
    if config is None:
        if screen:
            raise ValueError(
                "Only webMUSHRA's results can be screened while they are read, and they need its "
                "config: --config test.yaml, or config= in Python. To screen the listeners of "
                "`skpercept listen`, run `skpercept export DATABASE --screen`, and use the table "
                "that it writes."
            )
        if skip_pages is not None or audio_root is not None:
            raise ValueError(
                "Skipping pages and an audio root are only for webMUSHRA's results, which need "
                "its config: --config test.yaml, or config= in Python."
            )
        table = read_table(path, encoding=encoding)
        ratings = read_ratings(table, scale, score_column)
        warn_if_export_needs_screening(table, ratings)
        return average(ratings)
    if score_column not in (None, "rating_score", "responses_score"):
        raise ValueError(
            "webMUSHRA's scores are in the column 'rating_score', and pymushra's are in "
            "'responses_score'; no other column can be chosen."
        )
    from skpercept.datasets._webmushra.reading import read_webmushra

    ratings = read_webmushra(
        path,
        config,
        scale=scale,
        screen=screen,
        skip_pages=[skip_pages] if isinstance(skip_pages, str) else skip_pages,
        audio_root=audio_root,
        encoding=encoding,
    )
    return average(ratings)
