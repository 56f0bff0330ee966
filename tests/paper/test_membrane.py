import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from skpercept import BMTransformer
from skpercept.hearing.membrane import (
    GainCurves,
    Membrane,
    gain_matrix,
    gains_at,
    jacobian,
    load_gain_curves,
    make_membrane,
    vibration,
)
from tests.paper import plain
from tests.paper.frames import pressures

DTYPES = [np.float32, np.float64]


def odd_membrane(n_bands):
    """A membrane with more than 32 offsets, repeated levels, scale factors and a base of 7."""
    rng = np.random.default_rng(1)
    levels_db = np.array([0.0, 0, 0, 12, 40, 41, 80])
    exponents = rng.uniform(0.1, 2, (7, 40))
    exponents[:2] = exponents[2]
    return Membrane(
        levels_db, np.arange(-30, 10), exponents, 7.0, rng.uniform(0.5, 2, n_bands), 0.3
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_worked_example(dtype):
    frame = np.zeros((1, 96), dtype)
    frame[0, 9] = 0.2
    velocity = BMTransformer().transform(frame)[0]
    assert velocity.dtype == dtype
    assert_allclose(velocity[[9, 14]], [0.56, 1.174], rtol=1e-5)
    assert np.flatnonzero(velocity).tolist() == list(range(5, 30))


def test_curves_equal_the_table_and_are_constant_beyond_its_ends():
    curves, membrane = load_gain_curves(), make_membrane()
    assert_allclose(gains_at(curves.levels_db, membrane), curves.gains)
    assert_allclose(gains_at(75, membrane), np.sqrt(curves.gains[7] * curves.gains[8]))
    assert_allclose(gains_at(130, membrane), curves.gains[-1])
    for level_db in (0, -40, -np.inf):
        assert_allclose(gains_at(level_db, membrane), np.where(curves.offsets == 0, 654, 0.2))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n_bands", [1, 7, 96])
@pytest.mark.parametrize("odd", [False, True])
def test_fast_code_equals_the_plain_matrix(dtype, n_bands, odd):
    membrane = odd_membrane(n_bands) if odd else make_membrane()
    frames = pressures((10, n_bands)).astype(dtype)
    frames[0], frames[1, ::2] = 0, 0
    matrices = [plain.frame_matrix(frame, membrane) for frame in frames]
    expected = [matrix @ frame for matrix, frame in zip(matrices, frames, strict=True)]
    assert_allclose(vibration(frames, membrane), expected, rtol=2e-5)
    assert_allclose(gain_matrix(frames[1], membrane), matrices[1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("membrane", [make_membrane(), odd_membrane(30)])
def test_jacobian_matches_finite_differences(membrane):
    frame = pressures(30)
    steps = np.diag(1e-5 * frame)
    expected = (vibration(frame + steps, membrane) - vibration(frame - steps, membrane)).T
    assert_allclose(jacobian(frame, membrane), expected / (2e-5 * frame), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", [vibration, gain_matrix, jacobian])
def test_negative_pressures_and_a_table_of_the_wrong_shape_are_refused(function, dtype):
    membrane, frame = make_membrane(), np.array([0.1, 2], dtype)
    with pytest.raises(ValueError, match="cannot be negative, but one is -2 Pa"):
        function(-frame, membrane)
    for exponents in (membrane.exponents[:3], membrane.exponents[:, :3]):
        with pytest.raises(ValueError, match=r"need shape \(12, 25\)"):
            function(frame, membrane._replace(exponents=exponents))


@pytest.mark.parametrize("function", [gain_matrix, jacobian])
def test_a_matrix_is_for_one_frame_only(function):
    with pytest.raises(ValueError, match="one frame"):
        function(pressures((2, 96)), make_membrane())


def test_matrix_on_request():
    frame = pressures(96)
    matrix = BMTransformer().matrix(frame)
    assert_allclose(matrix @ frame, BMTransformer().transform([frame.tolist()])[0])
    assert np.linalg.matrix_rank(BMTransformer().matrix(np.zeros(96))) == 96
    with pytest.raises(ValueError, match="one frame"):
        BMTransformer().matrix(np.ones((2, 96)))


@pytest.mark.parametrize("dtype", DTYPES)
def test_equal_frames_give_equal_output_wherever_they_are(dtype):
    frames = pressures((3, 96)).astype(dtype)
    alone = BMTransformer().transform(frames)
    items = [np.tile(frames, (2, 3, 101, 1)), np.asfortranarray(frames), frames[1:]]
    stereo, strided, short = BMTransformer(n_jobs=2).transform(items)
    assert_array_equal(stereo, np.tile(alone, (2, 3, 101, 1)))
    assert_array_equal(strided, alone)
    assert_array_equal(short, alone[1:])


def test_temporaries_are_bounded():
    frames = np.full((40_000, 96), 0.01, np.float32)
    BMTransformer().transform(frames[:1])
    tracemalloc.start()
    BMTransformer().transform(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * frames.nbytes


def test_own_curves_as_numbers_and_as_a_file(tmp_path):
    path = tmp_path / "curves.csv"
    path.write_text("level,-1,0,1\n\n0,2.2,3.2,1.2\n", encoding="utf-8-sig")
    frame = np.array([[0, 0, 0.01, 0, 0]])
    numbers = ([0], [-1, 0, 1], [[2.2, 3.2, 1.2]])
    for curves in (path, str(path), numbers, GainCurves([0], [-1, 0, 1], [[3, 4, 2]], 1.0)):
        for dtype in DTYPES:
            velocity = BMTransformer(gain_curves=curves).transform(frame.astype(dtype))
            assert_allclose(velocity, [[0, 0.01, 0.03, 0.02, 0]], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "header"),
        ("level,0,1\n10,1\n", "row 2"),
        ("level,0,1\n10,1,high\n", "row 2"),
        ("level,0,2\n10,1,1\n", "consecutive"),
        ("level,1,2\n10,1,1\n", "include 0"),
        ("level,0\n20,1\n10,1\n", "increasing"),
        ("level,0\n10,0\n", "positive"),
        ("level,0\n10,nan\n", "positive"),
        ("level,0\n10,1e13\n", "between 1e-12 and"),
        ("level,0\n2000,1\n", "1000 dB"),
    ],
)
def test_bad_curves_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "curves.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"curves\.csv.*{cause}"):
        BMTransformer(gain_curves=tmp_path / "curves.csv").transform(np.ones((1, 4)))


@parametrize_with_checks([BMTransformer()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)
