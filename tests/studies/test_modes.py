"""Linear stability, against closed forms and against the powers of a step's matrix."""

import math

import numpy as np
import pytest

from cellml_compile.studies import modes


def test_eulers_limit_is_where_its_factor_reaches_one():
    eigenvalues = np.array([-4, -3 + 4j, -1 - 2j])
    assert np.abs(1 + modes.euler_steps(eigenvalues) * eigenvalues) == pytest.approx(1)
    assert modes.euler_steps(np.array([0, 2, 1 + 1j])).tolist() == [math.inf] * 3


def test_shares_do_not_depend_on_units():
    matrix, units = np.array([[-3.0, 1, 0], [3, -1, 0], [1, 1, -0.1]]), np.diag([1e-6, 1, 1e5])
    for each in (matrix, units @ matrix @ np.linalg.inv(units)):
        assert modes.shares(each) == pytest.approx([0.75, 0.25, 0])


def test_a_matrix_that_lacks_eigenvectors_still_has_culprits():
    jacobians = np.array([[[-5.0, 1, 0], [0, -5, 0], [0, 0, -1]]])
    assert {each.state for each in modes.culprits(jacobians, 1)} == {0, 1}


@pytest.mark.parametrize("seed", range(5))
def test_the_stable_step_is_where_a_disturbance_starts_to_grow(seed):
    random = np.random.default_rng(seed)
    jacobians = (random.uniform(-0.1, 0.1, (6, 5, 5)) - np.eye(5)) * 10 ** random.uniform(0, 3, (6, 5, 1))

    def growth(step):
        factors = np.full((6, 5), step)
        factors[:, :2] = np.expm1(step * jacobians[:, [0, 1], [0, 1]]) / jacobians[:, [0, 1], [0, 1]]
        return np.abs(np.linalg.matrix_power(np.eye(5) + factors[..., None] * jacobians, 4000)).max()

    step = modes.stable_step(jacobians, [0, 1], 100).step
    assert growth(0.99 * step) < 10 and growth(1.02 * step) > 1e6


def test_culprits_come_stiffest_first_from_every_moment_and_twins_are_both_found():
    jacobians = -np.array([np.diag(row) for row in ([1.0, 500, 500, 1, 9], [1, 1, 1, 4000, 150])])
    found = modes.culprits(jacobians, 0.01)
    assert [each.state for each in found] == [3, 1, 2] and [each.limit.moment for each in found] == [1, 0, 0]
    assert [each.limit.step for each in found] == pytest.approx([2 / 4000, 2 / 500, 2 / 500], rel=0.006)
    assert [each.state for each in modes.culprits(jacobians, 0.01, [1, 3])] == [2]


def test_a_coupled_mode_that_no_partition_tames_hides_no_other():
    coupled = np.array([[0, 1e3, 0], [-1e3, -1, 0], [0, 0, -1]])
    assert [each.state for each in modes.culprits(np.array([coupled, np.diag([-1, -1, -300.0])]), 0.01)] == [
        2
    ]
