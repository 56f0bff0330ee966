"""The membrane model with its curves learned from ratings."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from skpercept.hearing.bands import REFERENCE_PRESSURE_PA
from skpercept.hearing.membrane import CurvesLike, Membrane, exponents_at, make_membrane, vibration
from skpercept.metrics._folds import Indices, Seed
from skpercept.metrics._paper.trained import TrainedMetric
from skpercept.metrics._paper.training import Floats, Objective
from skpercept.transformers import Frames

if TYPE_CHECKING:
    from skpercept.hearing.membrane._kernels import CompiledMembrane, Located

_PERCENTILES = np.linspace(0, 100, 21)
_MOST_PERCENTILE_FRAMES = 16384


class ParametricBMMetric(TrainedMetric):
    """The BM model with its base, 21 exponent curves and band scale factors learned from ratings.

    It takes band pressures in Pa. The curves stand at every fifth percentile of the training
    levels, and start as ``BMTransformer``'s. Training is that of ``LinearPerceptualMetric``.

    Parameters
    ----------
    gain_curves : path, GainCurves or (levels_db, offsets, gains), default=None
        The curves to start from, as in ``BMTransformer``.
    cv, batch_size, learning_rate, patience, tol, max_updates, validate_every
        As in ``LinearPerceptualMetric``, with the same defaults.
    n_jobs, random_state, verbose
        Likewise.

    Attributes
    ----------
    base_ : float
        It starts at 10.
    exponents_, initial_exponents_ : arrays of shape (21, n_offsets)
        The gain is ``baseline_ * (base_ ** exponent - 1)``.
    scales_ : array of shape (n_bands,)
        Positive factors on the pressures, which start at 1.
    levels_db_ : array of shape (21,)
        The level of each curve in dB SPL, none below the quietest gain curve's.
    offsets_ : array of shape (n_offsets,)
        The tone's band minus the band of the place: -20 to 4 by default.
    baseline_ : float
        In mm/s/Pa; not trained.
    validation_scores_, fold_weights_, n_updates_, learning_curves_, mean_input_, calibration_
        As in ``LinearPerceptualMetric``.

    Examples
    --------
    Synthetic ratings that follow the first band alone:

    >>> X = np.random.default_rng(0).uniform(0.001, 0.01, (300, 2, 1, 8))
    >>> y = np.abs(X[:, 1, 0, 0] - X[:, 0, 0, 0])
    >>> metric = ParametricBMMetric(cv=2, max_updates=400, random_state=0).fit(X, y)
    >>> metric.exponents_.shape, int(metric.scales_.argmax())
    ((21, 25), 0)
    """

    _takes_only_pressures: ClassVar[bool] = True

    def __init__(
        self,
        *,
        gain_curves: CurvesLike = None,
        cv: int | BaseCrossValidator = 9,
        batch_size: int = 512,
        learning_rate: float = 0.1,
        patience: int = 1000,
        tol: float = 1e-3,
        max_updates: int = 100_000,
        validate_every: int = 50,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            cv=cv,
            batch_size=batch_size,
            learning_rate=learning_rate,
            patience=patience,
            tol=tol,
            max_updates=max_updates,
            validate_every=validate_every,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.gain_curves = gain_curves

    def membrane(self) -> Membrane:
        """Return the learned parameters, for the functions in ``skpercept.hearing.membrane``."""
        check_is_fitted(self)
        return Membrane(
            self.levels_db_,
            self.offsets_,
            self.exponents_,
            self.base_,
            self.scales_,
            self.baseline_,
        )

    def _prepare(self, pairs: list[Frames], bounds: Indices) -> tuple[Objective, Floats, Floats]:
        measured = make_membrane(self.gain_curves)
        n_bands = pairs[0].shape[-1]
        frames = np.empty((bounds[-1], 2, n_bands), np.float32)
        for pair, start, stop in zip(pairs, bounds, bounds[1:], strict=False):
            frames[start:stop] = pair.swapaxes(0, 1)
        levels_db = _percentile_levels_db(frames, floor_db=measured.levels_db[0])
        objective = MembraneObjective(
            measured._replace(
                levels_db=levels_db,
                exponents=exponents_at(levels_db, measured),
                scales=np.ones(n_bands),
            )
        )
        return objective, objective.pack(objective.start), frames

    def _keep(self, objective: Objective, parameters: Floats) -> None:
        assert isinstance(objective, MembraneObjective)
        membrane = objective.unpack(parameters)
        self.levels_db_, self.offsets_, self.exponents_ = membrane[:3]
        self.base_, self.scales_, self.baseline_ = membrane[3:]
        self.initial_exponents_ = objective.start.exponents

    def _map(self, frames: Frames) -> Frames:
        return vibration(frames, self.membrane())

    def _difference(self, pair: Frames) -> Frames:
        reference, test = self._map(pair)
        return test - reference


@dataclass
class MembraneObjective:
    """The parameters are the base, the exponents and the logs of the scales, in one vector.

    The logs are to base 10, like the exponents, so that one step size suits both, and no scale
    can turn negative. A row of ``frames`` is ``(2, n_bands)``: reference and test pressures.
    """

    start: Membrane

    def pack(self, membrane: Membrane) -> Floats:
        return np.concatenate(
            [[membrane.base], membrane.exponents.ravel(), np.log10(membrane.scales)]
        )

    def unpack(self, parameters: Floats) -> Membrane:
        end = 1 + self.start.exponents.size
        return self.start._replace(
            base=float(parameters[0]),
            exponents=parameters[1:end].reshape(self.start.exponents.shape),
            scales=10 ** parameters[end:],
        )

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        from skpercept.metrics._paper.training_kernels import row_lengths

        return row_lengths(self._forward(parameters, frames, rows)[-1])

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        from skpercept.metrics._paper.training_kernels import correlation_cost

        compiled, located, differences = self._forward(parameters, frames, rows)
        cost = correlation_cost(differences, target)
        base, exponents, log_scales = compiled.gradient(located, differences)
        return cost, np.concatenate([[base], exponents.ravel(), np.log(10) * log_scales])

    def _forward(
        self, parameters: Floats, frames: Floats, rows: Indices
    ) -> "tuple[CompiledMembrane, Located, Floats]":
        from skpercept.hearing.membrane._kernels import CompiledMembrane

        compiled = CompiledMembrane(self.unpack(parameters))
        located = compiled.locate(frames.take(rows, axis=0).reshape(-1, frames.shape[-1]))
        velocity = compiled.respond(located)
        return compiled, located, velocity[1::2] - velocity[::2]


def _percentile_levels_db(frames_pa: Floats, *, floor_db: float) -> Floats:
    """Digital silence has no level, so levels are floored where the measured curves end."""
    n_rows = min(len(frames_pa), _MOST_PERCENTILE_FRAMES)
    sample_pa = frames_pa[np.arange(n_rows) * len(frames_pa) // n_rows]
    pressure_pa = np.percentile(sample_pa, _PERCENTILES, overwrite_input=True).astype(np.float64)
    pressure_pa[[0, -1]] = frames_pa.min(), frames_pa.max()
    with np.errstate(divide="ignore"):
        return np.maximum(20 * np.log10(pressure_pa / REFERENCE_PRESSURE_PA), floor_db)
