"""Models of hearing, as plain functions of arrays.

``bands`` defines the cochlear bands, and ``_spectra`` measures the power in them after ``_rumble``
has filtered the samples. ``membrane`` is the basilar-membrane model of Oh et al. ``_auditory`` is
the map of the auditory metric, and ``_frozen`` holds the maps of its older versions.
"""

from skpercept.hearing._arrays import (
    Array,
    apply_matrix,
    array_namespace,
    constant_like,
    for_exact_products,
    indices_like,
    mean_over_channels,
    peak_scale,
    power_mean,
    safe_root,
    sliding_windows,
    sum_over_time,
)
from skpercept.hearing._auditory.map import (
    MIXTURE_PARAMETER_SET,
    AuditoryMap,
    gradient_weight,
    is_faint,
    mixture_gain,
    mixture_level,
)
from skpercept.hearing._auditory.parameters import (
    N_BANDS,
    PARAMETER_SETS,
    Parameters,
    View,
    load_parameters,
)
from skpercept.hearing._auditory.stages import (
    ClipFrames,
    MappedClip,
    Views,
    band_energy,
    ear_weight,
    specific_loudness,
)
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing._frozen import MapV1, MapV2
from skpercept.hearing._rumble import rumble_filter, without_rumble
from skpercept.hearing._spectra import BandAnalysis, Planes, band_analysis, mono_as_stereo
