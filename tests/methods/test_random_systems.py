"""The default method on random stiff systems. `python -m benchmarks random-systems` draws many more."""

import pytest

from tests.random_systems import KINDS, MOST


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_sample_is_right_in_any_units(kind):
    errors = {seed: KINDS[kind]("rosenbrock", seed) for seed in range(3 if kind == "firing" else 10)}
    assert {seed: error for seed, error in errors.items() if not error < MOST[kind]} == {}
