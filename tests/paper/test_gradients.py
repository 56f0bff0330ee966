import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpercept.hearing.membrane import exponents_at, make_membrane, vibration
from skpercept.metrics._paper.linear import LinearObjective
from skpercept.metrics._paper.parametric import MembraneObjective
from tests.paper import plain
from tests.paper.frames import pressures

ROWS = np.r_[0:24, 3, 3]
TARGET = np.random.default_rng(2).uniform(0, 100, len(ROWS))


def finite_differences(cost, point):
    steps = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(cost(point + step) - cost(point - step)) / 2e-6 for step in steps]
    return np.reshape(slopes, point.shape)


def assert_close_to_largest(found, expected):
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_linear_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    differences, matrix = rng.standard_normal((24, 6), "f4"), rng.standard_normal((6, 6), "f4")
    differences[0] = 0

    def cost(matrix):
        return plain.cost(np.linalg.norm(differences[ROWS] @ matrix.T, axis=1), TARGET)

    found, gradient = LinearObjective().cost_and_gradient(matrix, differences, ROWS, TARGET)
    assert found == pytest.approx(cost(matrix), abs=1e-6)
    assert_close_to_largest(gradient, finite_differences(cost, matrix.astype(float)))


@pytest.mark.parametrize("levels_db", [[5, 20, 33, 50, 70], [0, 0, 0, 40, 70]])
def test_parametric_gradient_matches_finite_differences(levels_db):
    rng, levels_db, measured = np.random.default_rng(0), np.array(levels_db, float), make_membrane()
    exponents = exponents_at(levels_db, measured) + rng.normal(0, 0.1, (5, 25))
    membrane = measured._replace(
        levels_db=levels_db, exponents=exponents, base=9.0, scales=rng.uniform(0.5, 2, 28)
    )
    frames = pressures((24, 2, 28), high_db=80).astype(np.float32)
    frames[0, 1], frames[1, 0], frames[2, :, ::3] = frames[0, 0], 0, 0
    objective = MembraneObjective(membrane)
    point = objective.pack(membrane)

    def cost(point):
        velocity = vibration(frames[ROWS].astype(float), objective.unpack(point))
        return plain.cost(np.linalg.norm(velocity[:, 1] - velocity[:, 0], axis=1), TARGET)

    expected = finite_differences(cost, point)
    for found, gradient in (
        objective.cost_and_gradient(point, frames, ROWS, TARGET),
        plain.membrane_cost_and_gradient(membrane, frames[ROWS].astype(float), TARGET),
    ):
        assert found == pytest.approx(cost(point), abs=1e-5)
        for part in (slice(0, 1), slice(1, -28), slice(-28, None)):  # Base, curves, scales.
            assert_close_to_largest(gradient[part], expected[part])


@pytest.mark.parametrize(("scale", "target"), [(0, TARGET), (1, np.ones(len(ROWS)))])
def test_a_batch_without_variation_gives_no_step(scale, target):
    differences = scale * pressures((24, 6)).astype(np.float32)
    matrix = np.eye(6, dtype=np.float32)
    cost, gradient = LinearObjective().cost_and_gradient(matrix, differences, ROWS, target)
    assert cost == 1
    assert not gradient.any()
