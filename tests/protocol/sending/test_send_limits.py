"""The pace: a given rate eases while a queue stands before datagrams, and a floor holds."""

from types import SimpleNamespace

import pytest

from inc_proto.protocol.sending.send_limits import SendLimits
from inc_proto.protocol.settings import SenderSettings

FRAME_BITS = 8 * 1514


def peer(queue=0.0, datagrams=True, rate=None):
    return SimpleNamespace(
        rtt=SimpleNamespace(least=0.02, smoothed=0.02 + queue),
        outbox=SimpleNamespace(datagrams=datagrams),
        congestion=SimpleNamespace(rate=rate),
    )


@pytest.mark.parametrize(
    ("peers", "share"),
    [
        ([peer(0.02), peer(0.03)], 0.96),
        ([peer(0.02), peer(0.002)], 1),  # A queue on one path is not the medium's.
        ([peer(0.02, datagrams=False)], 1),
    ],
)
def test_a_given_rate_eases_only_while_all_datagrams_queue(peers, share):
    limits = SendLimits(SenderSettings(("a", "b"), rate=1e6), 0)
    limits.follow(peers)
    assert limits.frame_rate == pytest.approx(share * 1e6 / FRAME_BITS)
    limits.follow([peer()])
    assert limits.frame_rate == pytest.approx(1e6 / FRAME_BITS)


@pytest.mark.parametrize(("least", "expected"), [(0, 10), (40, 40)])
def test_the_slowest_path_sets_the_rate_down_to_the_floor(least, expected):
    limits = SendLimits(SenderSettings(("a", "b")), 0)
    limits.least_rate = least
    limits.follow([peer(rate=10), peer(rate=100)])
    assert limits.frame_rate == pytest.approx(expected)
