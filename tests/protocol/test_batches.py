"""Frames that are taken in runs have the effect that they have one by one."""

import pytest

from inc_proto.protocol.receiving.session import ReceiveSession
from tests.protocol.networks import finish, network


@pytest.mark.parametrize("field", [2, 256, 257])
@pytest.mark.parametrize("channel", ["two-state", "loss:0.3"])
def test_runs_of_frames_are_taken_as_single_ones_are(monkeypatch, channel, field):
    def outcome():
        net = finish(network(channel, field=field))
        return net.sender.statistics(), [each.statistics() for each in net.receivers.values()]

    in_runs = outcome()
    monkeypatch.setattr(ReceiveSession, "accept_run", lambda *_: False)
    assert outcome() == in_runs


def test_bulk_data_at_a_given_rate_goes_in_bursts_and_acks_cause_no_step():
    net, steps = network(sizes=(10**6,) * 2, mtu=1500, local=False, rate=20e6), []
    write = net.at_sender
    net.at_sender = lambda: (steps.append(net.now), write())
    assert finish(net).sender.statistics().transmissions > 10 * len(steps)
