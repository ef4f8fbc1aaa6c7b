"""The paper's scheduler on fading Wi-Fi, on virtual time."""

import pytest

from inc_proto.channel.wifi_rates import BIT_RATES
from inc_proto.link import fading
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.sim.virtual_network import SENDER
from inc_proto.wire.wifi import injected_header
from tests.protocol.live import play, share, steady
from tests.protocol.networks import finish, states
from tests.protocol.wifi import WifiNetwork, megabits
from tools.soak.schedules import run_schedule

MB = 10**6


def joined(channel, receivers):
    net = WifiNetwork(channel, (0,) * receivers)
    net.at_sender, net.at_receiver = lambda: None, lambda name: None
    assert net.run(until=lambda: set(states(net).values()) == {"active"})
    return net


def test_serving_whoever_is_strong_beats_a_channel_too_fast_to_follow():
    slow, fast = (megabits(WifiNetwork(f"fading:12@{hz}", (MB,) * 4)) for hz in (3, 500))
    assert slow > 1.25 * fast


def test_where_the_channel_cannot_be_followed_coding_gains_instead():
    coded, routed = (
        megabits(WifiNetwork("fading:12@500", (MB,) * 4, scheme_name=name))
        for name in (None, "routing")
    )
    assert coded > 1.08 * routed


def test_unequal_receivers_gain_over_every_fixed_rate():
    def rate(mcs):
        return megabits(WifiNetwork("fading:30,12@10", (MB,) * 2, mcs=mcs))

    assert rate(range(8)) > 1.2 * max(rate([mcs]) for mcs in (2, 3, 4))


@pytest.mark.parametrize("worse_by", [-7, 0, 7])
def test_what_a_card_needs_is_learned(monkeypatch, worse_by):
    monkeypatch.setattr(fading, "_NOISE", fading._NOISE + worse_by)
    assert megabits(WifiNetwork("fading:16@0", (6 * MB,))) > 23  # MCS 4 gives 28.


def test_a_poor_receiver_neither_starves_nor_holds_up_a_good_one():
    net = finish(WifiNetwork("fading:30,3@10", (2 * MB, MB // 4)))
    assert net.confirmed_at["a"] < 4 * 16 / 38


def test_a_shared_file_goes_at_a_rate_that_suits_its_group():
    for snr, least in ((30, 28), (12, 6)):
        net = joined(f"fading:{snr}@10", 4)
        start = net.now
        share(net, [bytes(MB)] * 2, "abcd")
        assert 16 / (net.now - start) > least


def test_two_feeds_arrive_in_time_on_under_half_of_the_air():
    net = joined("fading:15@10", 2)
    delays = play(net, times := steady(247, 5), QueueRules(0.1), names="ab")
    in_time = sum(delay <= 0.1 for each in delays.values() for delay in each.values())
    assert in_time >= 0.995 * 2 * len(times)
    assert net.link.statistics.downlink_seconds + net.link.statistics.uplink_seconds < 0.5 * 5


def test_each_receivers_signal_and_rate_are_reported():
    receivers = finish(WifiNetwork("fading:30,9@0", (MB,) * 2)).sender.statistics().receivers
    assert (receivers["a"].signal, receivers["b"].signal) == (-64, -85)
    assert receivers["a"].rate > 0.9 * BIT_RATES[7] and receivers["b"].rate < BIT_RATES[3]


def test_a_card_that_ignores_the_rate_is_named_and_not_overrun(caplog):
    net, header = WifiNetwork("fading:30@0", (2 * MB,)), injected_header(1)
    net.meddler = lambda raw, source, _: [header + raw[len(header) :] if source == SENDER else raw]
    assert megabits(net) > 10
    assert "sends at 13 Mbit/s" in caplog.text
    assert net.sender.statistics().receivers["a"].round_trip < 0.02


def test_other_networks_traffic_builds_no_queue_in_the_card(monkeypatch):
    monkeypatch.setattr(fading, "airtime", lambda *frame, real=fading.airtime: 2 * real(*frame))
    net = finish(WifiNetwork("fading:30@0", (4 * MB,)))
    assert net.sender.statistics().receivers["a"].round_trip < 0.05


def test_random_faults():
    for seed in range(12):
        run_schedule(seed, on_wifi=True)
