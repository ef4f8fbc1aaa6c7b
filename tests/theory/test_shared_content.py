import pytest

from inc_proto import load_channel
from inc_proto.theory.shared_content import common_bound, resending_rate


@pytest.mark.parametrize("receivers", [1, 8, 32])
def test_resending_waits_for_the_unluckiest_receiver(receivers):
    tries = sum(1 - (1 - 0.3**sent) ** receivers for sent in range(100))
    assert resending_rate(load_channel("loss:0.3", receivers)) == pytest.approx(1 / tries, rel=0.01)


def test_the_bound_is_what_the_worst_receiver_hears_in_the_modes_that_the_sender_knows():
    assert common_bound(load_channel("loss:0.1,0.4")) == pytest.approx(0.6)
    assert common_bound(load_channel("two-state")) == pytest.approx(0.75)
    assert common_bound(load_channel("rate-adaptation"), announced=False) == pytest.approx(0.9)
