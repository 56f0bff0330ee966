"""The public functions, which return tables as the ``X``, ``y`` and ``groups`` of scikit-learn."""

import os
from collections.abc import Sequence

import numpy as np
from sklearn.utils import Bunch

from skpercept.datasets._ratings import Ratings, average_by_pair, read_ratings
from skpercept.datasets._screening import warn_if_export_needs_screening
from skpercept.datasets._tables import read_labels, read_pairs, read_table


def load_pairs(path: str | os.PathLike[str], *, encoding: str | None = None) -> Bunch:
    """Read a table of pairs of audio files.

    The table needs the columns ``reference`` and ``test``, and may have ``group`` and
    ``condition``.

    Parameters
    ----------
    path : str or path-like
        A CSV, TSV, JSON Lines or xlsx file. Relative paths in it start from its folder.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16, such as ``"cp1251"``. By default,
        it is the code page under which the audio files exist.

    Returns
    -------
    data : sklearn.utils.Bunch
        A dictionary whose keys are also attributes.

        pairs : list of tuple of str
            The absolute paths of each row's reference and test.
        groups, conditions : ndarray of str, of shape (n_pairs,), or None
            Each row's labels. They are None if the table does not have that column.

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
        groups=_label_array(read_labels(table, rows, "group")),
        conditions=_label_array(read_labels(table, rows, "condition")),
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
    """Read the ratings of a listening test.

    The table needs the columns ``reference``, ``test`` and ``score``, and may have ``group`` and
    ``condition``. Rows that name the same pair, such as one for each listener, are averaged.

    With a ``config``, the table is webMUSHRA's ``mushra.csv``, or the CSV export of pymushra. A
    page's id then becomes the group, and a stimulus's name becomes the condition. Hidden
    references, generated anchors, training pages, the rows of other tests and sessions that were
    sent again are left out, and a warning counts them.

    Parameters
    ----------
    path : str or path-like
        A CSV, TSV, JSON Lines or xlsx file. Relative paths in it start from its folder.
    scale : tuple of float, default=None
        The scores of the worst and of the best quality, such as ``(0, 10)``, or ``(10, 0)`` if a
        higher score is worse. By default, the scales 1-5 and 0-100 are recognised, a column
        ``dissimilarity`` is taken as it is, and anything else raises ``ValueError``.
    score_column : str, default=None
        The header of the scores. Give it if it is unusual, or if several columns could be meant.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16, such as ``"cp1251"``. By default,
        it is the code page under which the audio files exist.
    config : str or path-like, default=None
        The YAML file that webMUSHRA ran the test from. The next three parameters need it.
    screen : bool, default=False
        Whether to leave out listeners who rated the hidden reference below 90 on more than 15% of
        the pages, as ITU-R BS.1534-3 recommends. Pages that are left out do not count.
    skip_pages : list of str, default=None
        The ids of the pages to leave out, in which ``*`` stands for any text. ``[]`` keeps all
        pages. By default, training pages are left out. They are recognised by a word such as
        "training" or "practice" in the id or the name, or by a word such as "example" that only
        the opening pages have.
    audio_root : str or path-like, default=None
        The folder that the config's paths start from. By default, it is the folder above
        ``configs``, or whichever folder near the config or the results holds the files.

    Returns
    -------
    data : sklearn.utils.Bunch
        A dictionary whose keys are also attributes.

        pairs : list of tuple of str
            The absolute paths of each reference and test, in the order of the table or the config.
        target : ndarray of shape (n_pairs,)
            The mean dissimilarity, from 0 (the best score) to 100 (the worst).
        scale : tuple of float
            The worst and the best score, which a ``target`` of 100 and of 0 stand for.
        groups, conditions : ndarray of str, of shape (n_pairs,), or None
            Each pair's labels. They are None if the table does not have that column.
        n_listeners : ndarray of shape (n_pairs,), or None
            The number of ratings of each pair, or None if the table does not tell.
        target_sd : ndarray of shape (n_pairs,), or None
            The standard deviation of those ratings, on the scale of ``target``. It is NaN for a
            pair where it is unknown, and None if the table does not tell.
        columns : dict of str to list of str
            The text of the table's other columns. If the rows of a pair differ, their values are
            joined by ``"; "``.
        left_out : dict of str to int
            For each reason, the number of webMUSHRA's ratings that were not used.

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
                "Pages to skip and an audio root are only for webMUSHRA's results, which need "
                "its config: --config test.yaml, or config= in Python."
            )
        table = read_table(path, encoding=encoding)
        ratings = read_ratings(table, scale, score_column)
        warn_if_export_needs_screening(table, ratings)
        return _as_bunch(average_by_pair(ratings))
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
    return _as_bunch(average_by_pair(ratings))


def fetch_ratings(
    name: str,
    *,
    data_home: str | os.PathLike[str] | None = None,
    mirror: str | None = None,
    download_if_missing: bool = True,
    progress: bool = True,
) -> Bunch:
    """Download a public listening test, unless it is already cached, and read its ratings.

    Every file is checked against its SHA-256 checksum. After an interruption, only the files that
    are missing or damaged are downloaded. If the server is busy, the download waits as it asks,
    for up to two minutes at a time.

    Parameters
    ----------
    name : {"speech_codecs", "genspeech", "voip", "ward2018_vocals", "opus_binaural"}
        The test to fetch.
    data_home : str or path-like, default=None
        The folder in which tests are kept. By default, it is ``$SKPERCEPT_DATA``, or else
        ``skpercept`` in the user's cache folder.
    mirror : str, default=None
        The address of a server that has each file at ``OWNER/REPOSITORY/COMMIT/PATH``. By default,
        it is ``$SKPERCEPT_MIRROR``, or else GitHub.
    download_if_missing : bool, default=True
        If False, a missing file raises ``FileNotFoundError``, and the network is never used.
    progress : bool, default=True
        Whether to show the credit, the licence, the size and the progress on standard error.

    Returns
    -------
    data : sklearn.utils.Bunch
        Everything that ``load_ratings`` returns, and two more keys.

        path : pathlib.Path
            The table of ratings, which the commands can read too.
        DESCR : str
            The test's subject, size, credit and licence.
    """
    from skpercept.datasets._public.catalogue import TESTS, describe
    from skpercept.datasets._public.download import fetch_table

    path = fetch_table(
        name,
        data_home=data_home,
        mirror=mirror,
        download_if_missing=download_if_missing,
        progress=progress,
    )
    return Bunch(**load_ratings(path, scale=TESTS[name].scale), path=path, DESCR=describe(name))


def _as_bunch(ratings: Ratings) -> Bunch:
    data = Bunch(**ratings._asdict())
    data.groups, data.conditions = _label_array(ratings.groups), _label_array(ratings.conditions)
    return data


def _label_array(labels: list[str] | None) -> np.ndarray | None:
    # In an array of fixed-width strings, one long label would set the size of every element.
    return None if labels is None else np.array(labels, dtype=object)
