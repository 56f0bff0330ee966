"""Public listening tests, in the manner of scikit-learn's fetchers."""

import os

from sklearn.utils import Bunch

from skpercept.datasets._loaders import load_ratings
from skpercept.datasets._public.catalogue import TESTS, describe
from skpercept.datasets._public.download import fetch_table


def fetch_ratings(
    name: str,
    *,
    data_home: str | os.PathLike[str] | None = None,
    mirror: str | None = None,
    download_if_missing: bool = True,
    progress: bool = True,
) -> Bunch:
    """Download a public listening test, unless it is cached, and read it.

    Every file is checked against its SHA-256. After an interruption, only the files that are
    missing or damaged are downloaded.

    Parameters
    ----------
    name : {"speech_codecs", "genspeech", "voip", "ward2018_vocals", "opus_binaural"}
    data_home : path, default=None
        The folder that keeps the tests. None is ``$SKPERCEPT_DATA``, or else ``skpercept`` in the
        user's cache folder.
    mirror : str, default=None
        The address of a server that has each file at ``OWNER/REPOSITORY/COMMIT/PATH``. None is
        ``$SKPERCEPT_MIRROR``, or else GitHub.
    download_if_missing : bool, default=True
        False raises ``FileNotFoundError`` instead of using the network.
    progress : bool, default=True
        Show the credit, the licence, the size and the download's progress on standard error.

    Returns
    -------
    Bunch
        What ``load_ratings`` gives; ``path``, the ratings table, for the commands; and ``DESCR``,
        the test's credit and licence.
    """
    path = fetch_table(
        name,
        data_home=data_home,
        mirror=mirror,
        download_if_missing=download_if_missing,
        progress=progress,
    )
    return Bunch(**load_ratings(path, scale=TESTS[name].scale), path=path, DESCR=describe(name))
