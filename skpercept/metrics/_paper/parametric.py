"""The metric whose map is the basilar membrane, with its parameters learned from ratings."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from skpercept.hearing.bands import level_db_spl
from skpercept.hearing.membrane import (
    CurvesLike,
    Membrane,
    compile_membrane,
    exponents_at,
    make_membrane,
    vibration,
)
from skpercept.metrics._folds import Indices, Seed
from skpercept.metrics._paper.trained import TrainedMetric
from skpercept.metrics._paper.training import Floats, Objective
from skpercept.transformers import Frames

if TYPE_CHECKING:
    from skpercept.hearing.membrane import CompiledMembrane, TablePositions

# As in Oh et al., there is an exponent curve at every fifth percentile of the training levels.
_CURVE_PERCENTILES = np.linspace(0, 100, 21)
# The percentiles are estimated from at most this many pairs of frames, to save time and memory.
_MAX_PERCENTILE_ROWS = 16384


class ParametricBMMetric(TrainedMetric):
    """The basilar membrane (BM) model, with its parameters learned from ratings.

    Oh et al. call this the BM model with data-driven parameters. Its input is band pressures in Pa.

    It learns the base, 21 exponent curves and a scale factor for each band. The formula is given in
    ``skpercept.hearing.membrane``. There is a curve at every fifth percentile of the levels in the
    training frames, and it starts as ``BMTransformer``'s curve at that level. Training works as in
    ``LinearPerceptualMetric``.

    Parameters
    ----------
    gain_curves : path, GainCurves or (levels_db, offsets, gains), default=None
        The curves to start from, as in ``BMTransformer``.
    cv, batch_size, learning_rate, patience, tol, max_updates, validate_every
        The options of the training. See ``LinearPerceptualMetric``, which has the same defaults.
    n_jobs, random_state, verbose
        See ``LinearPerceptualMetric``.

    Attributes
    ----------
    base_ : float
        The base to which the exponents apply. It starts at 10.
    exponents_ : array of shape (21, n_offsets)
        The learned exponent curves. The gain is ``baseline_ * base_ ** exponent``, and the
        membrane's response uses that gain minus ``baseline_``.
    initial_exponents_ : array of shape (21, n_offsets)
        The exponent curves before training.
    scales_ : array of shape (n_bands,)
        Positive factors by which the band pressures are multiplied first. They start at 1.
    levels_db_ : array of shape (21,)
        The level of each curve in dB SPL. The lowest possible level is 0 dB SPL, or the first level
        of ``gain_curves`` if that is negative.
    offsets_ : array of shape (n_offsets,)
        The tone's band minus the band to which the place is tuned. By default, -20 to 4.
    baseline_ : float
        The baseline gain in mm/s/Pa, which is not trained.
    validation_scores_, fold_weights_, n_updates_, learning_curves_, mean_input_, calibration_
        See ``LinearPerceptualMetric``.

    Examples
    --------
    Here the ratings are synthetic, and depend only on the first band:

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
        """Return the learned parameters of the membrane.

        Returns
        -------
        Membrane
            The input for the functions in ``skpercept.hearing.membrane``.
        """
        check_is_fitted(self)
        return Membrane(
            self.levels_db_,
            self.offsets_,
            self.exponents_,
            self.base_,
            self.scales_,
            self.baseline_,
        )

    def _prepare(
        self, pairs: list[Frames], first_rows: Indices
    ) -> tuple[Objective, Floats, Floats]:
        measured = make_membrane(self.gain_curves)
        n_bands = pairs[0].shape[-1]
        frames = np.empty((first_rows[-1], 2, n_bands), np.float32)
        for pair, (start, stop) in zip(pairs, pairwise(first_rows), strict=True):
            frames[start:stop] = pair.swapaxes(0, 1)
        # All folds use the same levels. Otherwise their curves could not be averaged.
        levels_db = _percentile_levels_db(frames, floor_db=measured.levels_db[0])
        initial = measured._replace(
            levels_db=levels_db,
            exponents=exponents_at(levels_db, measured),
            scales=np.ones(n_bands),
        )
        objective = MembraneObjective(initial)
        return objective, objective.pack(initial), frames

    def _store_parameters(self, objective: Objective, parameters: Floats) -> None:
        assert isinstance(objective, MembraneObjective)
        membrane = objective.unpack(parameters)
        self.levels_db_ = membrane.levels_db
        self.offsets_ = membrane.offsets
        self.exponents_ = membrane.exponents
        self.base_ = membrane.base
        self.scales_ = membrane.scales
        self.baseline_ = membrane.baseline
        self.initial_exponents_ = objective.initial.exponents

    def _map(self, frames: Frames) -> Frames:
        return vibration(frames, self.membrane())

    def _difference(self, pair: Frames) -> Frames:
        reference, test = self._map(pair)
        return test - reference


@dataclass
class MembraneObjective:
    """The ``Objective`` of the membrane. A row of ``frames`` holds a reference and a test frame.

    The parameters are one vector: the base, the exponents, and the logarithms of the scales.
    Training the logarithms keeps the scales positive. The logarithms are to base 10, which is also
    the initial base of the exponents, so that one learning rate suits both.
    """

    initial: Membrane
    """The membrane before training, which also supplies the fields that are not trained."""

    def pack(self, membrane: Membrane) -> Floats:
        """Return the vector of a membrane's trained parameters."""
        return np.concatenate(
            [[membrane.base], membrane.exponents.ravel(), np.log10(membrane.scales)]
        )

    def unpack(self, parameters: Floats) -> Membrane:
        """Return the membrane that has this vector of parameters."""
        first_scale = 1 + self.initial.exponents.size
        return self.initial._replace(
            base=float(parameters[0]),
            exponents=parameters[1:first_scale].reshape(self.initial.exponents.shape),
            scales=10 ** parameters[first_scale:],
        )

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        from skpercept.metrics._paper.training_kernels import row_lengths

        _, differences = _forward_pass(compile_membrane(self.unpack(parameters)), frames, rows)
        return row_lengths(differences)

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        from skpercept.metrics._paper.training_kernels import cost_and_gradient_in_place

        membrane = compile_membrane(self.unpack(parameters))
        positions, differences = _forward_pass(membrane, frames, rows)
        cost, difference_gradient = cost_and_gradient_in_place(differences, target)
        by_base, by_exponent, by_ln_scale = membrane.gradient(positions, difference_gradient)
        return cost, np.concatenate([[by_base], by_exponent.ravel(), np.log(10) * by_ln_scale])


def _forward_pass(
    membrane: "CompiledMembrane", frames: Floats, rows: Indices
) -> "tuple[TablePositions, Floats]":
    """Return what the gradient needs, and each row's test response minus its reference's."""
    n_bands = frames.shape[-1]
    alternating_frames = frames.take(rows, axis=0).reshape(-1, n_bands)
    positions = membrane.locate(alternating_frames)
    velocity = membrane.respond(positions)
    return positions, velocity[1::2] - velocity[::2]


def _percentile_levels_db(frames_pa: Floats, *, floor_db: float) -> Floats:
    """Return the level of each exponent curve. The floor gives digital silence a finite level."""
    n_rows = min(len(frames_pa), _MAX_PERCENTILE_ROWS)
    sample_pa = frames_pa[np.arange(n_rows) * len(frames_pa) // n_rows]
    percentiles_pa = np.percentile(sample_pa, _CURVE_PERCENTILES, overwrite_input=True)
    percentiles_pa[[0, -1]] = frames_pa.min(), frames_pa.max()  # The sample may not hold these.
    return level_db_spl(percentiles_pa.astype(np.float64), floor_db=floor_db)
