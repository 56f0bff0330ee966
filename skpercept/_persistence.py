"""The version that every pickled estimator carries."""

from inspect import signature

PICKLE_VERSION = 2
_KEY = "_skpercept_pickle_version"


class VersionedPickle:
    """Stamps pickles with their format, and refuses one that a later release wrote.

    List it before ``BaseEstimator`` among the bases.
    """

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), _KEY: PICKLE_VERSION}

    def __setstate__(self, state: dict[str, object]) -> None:
        state = dict(state)
        version = state.pop(_KEY, None)
        if not isinstance(version, int):
            raise ValueError(f"This pickled {type(self).__name__} is damaged: it has no version.")
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a newer skpercept (format {version}; "
                f"this release reads up to {PICKLE_VERSION}). Upgrade skpercept."
            )
        # A parameter that is newer than the pickle has a default that changes nothing.
        parameters = signature(type(self)).parameters.values()
        vars(self).update(
            {p.name: p.default for p in parameters if p.default is not p.empty} | state
        )
