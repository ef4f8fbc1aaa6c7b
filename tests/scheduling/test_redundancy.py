import pytest
from scipy.stats import binom

from inc_proto.scheduling.redundancy import Reception, expected_frames, safe_frames


@pytest.mark.parametrize("needed", [1, 8, 64, 1024])
@pytest.mark.parametrize("chance", [0.3, 0.7, 0.95])
@pytest.mark.parametrize("risk", [0.005, 0.05])
def test_safe_frames_follow_the_binomial(needed, chance, risk):
    frames = safe_frames(needed, Reception(chance), risk)
    assert binom.cdf(needed - 1, frames, chance) <= 1.2 * risk
    assert binom.cdf(needed - 1, int(0.98 * frames) - 1, chance) > risk


def test_bursts_need_more_frames():
    assert safe_frames(64, Reception(0.7, 4), 0.01) > safe_frames(64, Reception(0.7), 0.01)


def test_a_receiver_that_hears_next_to_nothing_has_a_bounded_cost():
    deaf = Reception(1e-6)
    assert expected_frames(10, deaf) == safe_frames(10, deaf, 0.01) == 320
