"""Hearing as plain array functions: cochlear bands, the membrane, and the auditory map."""

from skpercept.hearing._arrays import (
    Array,
    largest,
    library,
    like,
    mix_bands,
    power_mean,
    root,
    total,
    windows,
)
from skpercept.hearing._auditory.parameters import (
    N_BANDS,
    PARAMETER_SETS,
    Parameters,
    load_parameters,
)
from skpercept.hearing._auditory.percept import Percept, Views
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing._rumble import without_rumble
from skpercept.hearing._spectra import BandAnalysis, Planes, as_stereo, band_analysis, planes_of
