"""The half-duplex link's timing, to the exact second."""

import pytest

from inc_proto.link.radio import QUEUE_FRAMES
from inc_proto.sim.virtual_network import LINK, SENDER
from inc_proto.wire.data import stamp
from tests.net.test_half_duplex import ACK, FRAME
from tests.protocol.networks import finish, idle, network


def played(script, channel="loss:0", **link):
    """Hand each station its frames at those times. Gives what arrived, when and where."""
    net = network(channel, link={"rate": 9600, "half_duplex": 0.3, "persistence": 1} | link)
    for station in (SENDER, "a", "b"):
        net.stop(station)
    arrived = []
    net.meddler = lambda _, __, to: arrived.append((round(net.now, 3), to)) or []
    for time, station, frames in script:
        idle(net, time - net.now)
        net.inject(frames, station, LINK)
    idle(net, 100)
    return arrived, net.link.statistics


def both(*times):
    return [(time, name) for time in times for name in "ab"]


def test_a_frame_joins_a_burst_that_is_still_on_the_air():
    arrived, link = played([(0, SENDER, [FRAME]), (0.39, SENDER, [FRAME]), (0.51, SENDER, [FRAME])])
    assert arrived == both(0.4, 0.5, 0.91)
    assert (link.key_ups, link.downlink_seconds) == (2, pytest.approx(0.9))


def test_a_station_defers_to_a_carrier_that_has_lasted_a_turnaround():
    arrived, link = played([(0, SENDER, [FRAME] * 3), (0.301, "a", [ACK])])
    assert arrived == [*both(0.4, 0.5, 0.6), (0.95, SENDER)]
    assert (link.key_ups, link.collisions, link.uplink_seconds) == (2, 0, pytest.approx(0.35))


def test_a_younger_carrier_is_not_sensed_and_only_what_overlaps_is_lost():
    # The ACK's carrier lasts from 0.299 to 0.649, and so touches four of the five frames.
    arrived, link = played([(0, SENDER, [FRAME] * 5), (0.299, "a", [ACK])])
    assert arrived == both(0.8)
    assert (link.key_ups, link.collisions, link.transmissions) == (2, 2, 5)
    assert link.heard == {"a": 1, "b": 1}


@pytest.mark.parametrize(("second", "answers"), [(0.4, []), (0.86, [0.85, 1.21])])
def test_receivers_collide_if_they_answer_together_and_not_in_turn(second, answers):
    arrived, link = played([(0, SENDER, [FRAME] * 2), (0.4, "a", [ACK]), (second, "b", [ACK])])
    assert arrived == both(0.4, 0.5) + [(time, SENDER) for time in answers]
    assert link.collisions == 2 - len(answers)


def test_random_waits_part_two_stations_three_times_in_four():
    """Once one has keyed up, the other has one try before it senses that."""
    offsets = {"a": 0, "b": 0.1}
    rounds = [(20 * turn + offsets[at], at, [ACK]) for turn in range(1, 1001) for at in "ab"]
    _, link = played([(0, SENDER, [FRAME]), *rounds], persistence=0.25)
    assert link.collisions / 2 == pytest.approx(250, abs=40)


def test_a_full_modem_drops_frames():
    _, link = played([(0, SENDER, [FRAME] * (QUEUE_FRAMES + 7))])
    assert (link.transmissions, link.overflowed) == (QUEUE_FRAMES, 7)


def test_junk_and_stamps_take_no_airtime():
    junk = [(0, "a", [ACK]), (0, SENDER, [b"", stamp(0, 0, FRAME), FRAME]), (1, "a", [ACK * 600])]
    arrived, link = played(junk)
    assert (arrived, link.dropped, link.key_ups) == (both(0.4), 4, 1)


def test_the_channel_and_the_delay_apply_too(tmp_path):
    (tmp_path / "log").write_text("10\n01\n")
    script = [(0, SENDER, [FRAME] * 2), (2, "a", [ACK])]
    arrived, _ = played(script, tmp_path / "log", delay=1)
    assert arrived == [(1.4, "a"), (1.5, "b"), (3.35, SENDER)]


def test_a_seed_gives_the_same_transfer():
    def run(seed):
        link = {"rate": 1e6, "half_duplex": 0.001, "seed": seed}
        return finish(network("loss:0.1", link=link, rate=1e6)).link.statistics

    assert run(1) == run(1) != run(2)
