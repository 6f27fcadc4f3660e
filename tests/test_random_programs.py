import pytest
import random_programs

SEEDS = list(range(16))
SEEDS[1] = pytest.param(1, marks=pytest.mark.xfail(strict=True, reason="A saturated result hides a diverging operand."))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sweep
def test_the_bars_hold_and_batches_and_methods_agree(seed):
    assert random_programs.check(seed)[1] == []
