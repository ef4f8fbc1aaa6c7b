"""One feed for many viewers, on virtual time."""

from random import Random

import pytest

from inc_proto import TransferError
from inc_proto.wire.broadcast import FeedSeal, SigningKeys
from inc_proto.wire.datagrams import NO_DEADLINE, Content, Piece
from inc_proto.wire.extension import ExtendedKind, parse_numbered
from inc_proto.wire.frames import Kind
from inc_proto.wire.keys import frame_key
from inc_proto.wire.sealing import FrameSeal
from tests.protocol.live import joined, outbox
from tests.protocol.networks import idle, states
from tools.soak.broadcast import Show, run_schedule

LINK = {"rate": 20e6, "delay": 0.001}


def frames_per_packet(show):
    return show.net.sender.statistics().operations["Feed"] / show.count


@pytest.mark.parametrize(("delay", "most"), [(0.001, 1.3), (0.3, 1.7)])
def test_eight_viewers_cost_little_more_than_the_feed(delay, most):
    show = Show(joined("loss:0.1", 8, LINK | {"delay": delay}), 0.2).play(4)
    idle(show.net, 2 * delay)
    # Frames are of no use until the ticket has come, which may take a few round trips.
    assert min(show.share(name, 0.205 + delay) for name in show.delays) > 0.999 - delay
    assert all(set(range(500, show.count)) <= delays.keys() for delays in show.delays.values())
    assert frames_per_packet(show) < most


def test_a_viewer_that_hears_little_does_not_harm_the_others_on_a_full_link():
    show = Show(joined("loss:0.1,0.1,0.8", 3, LINK | {"rate": 3.5e6}), 0.2).play(5)
    assert all(set(range(200, show.count - 50)) <= show.delays[name].keys() for name in "ab")
    assert 0.1 < show.share("c", 0.21) < 0.6


@pytest.mark.parametrize("size", [20, 5000])
def test_with_no_latency_nothing_is_given_up_and_the_end_is_confirmed(size):
    net = joined("bursty:0.3,5", 3, LINK)
    show = Show(net, None, "ab", size).play(0.5)
    show.admit("c")
    show.play(0.5)
    for name in "abc":
        outbox(net, name).finish()
    assert net.run(10)
    assert set(states(net).values()) == {"done"}
    assert all(list(delays) == list(range(show.count)) for delays in show.delays.values())


def test_viewers_come_and_go():
    net = joined("loss:0.1", 3, LINK)
    show = Show(net, 0.2, "ab").play(1)
    show.admit("c")
    net.stop("b")
    show.play(1)
    net.start_receiver("b")
    earlier = outbox(net, "b")
    while outbox(net, "b") is earlier:
        show.play(0.1)
    show.admit("b")
    back_at = show.count
    show.play(1)
    net.sender.abort("a", TransferError("enough"), net.now)
    left_at = show.count
    show.play(1)
    idle(net, 0.3)
    assert set(range(left_at - 40)) <= show.delays["a"].keys()
    assert max(show.delays["a"]) < left_at + 40
    assert set(range(back_at, show.count)) <= show.delays["b"].keys()
    assert set(range(190, show.count)) <= show.delays["c"].keys()
    assert min(show.delays["c"]) > 100
    assert net.receivers["c"].inbox.datagrams.counts.dropped < 40


def test_it_goes_on_while_only_the_reports_are_lost():
    net = joined("loss:0.1", 2, LINK)
    show = Show(net, 0.2).play(1)
    net.meddler = lambda frame, *_: [] if frame[0] == Kind.ACK else [frame]
    show.play(2)
    assert set(states(net).values()) == {"silent"}
    assert min(show.share(name, 0.205) for name in "ab") > 0.99


def test_a_stalled_reader_loses_the_oldest_and_holds_nobody_up():
    net = joined("loss:0", 2, {}, mtu=9000)
    show = Show(net, None, size=5000)
    net.paused.add("b")
    show.play(1, per_second=1500)
    net.paused.clear()
    show.play(0.1)
    assert show.share("a", 0.1) == 1
    idle(net, 1)
    counts = net.receivers["b"].inbox.datagrams.counts
    assert counts.dropped > 0
    assert counts.delivered == len(show.delays["b"]) == show.count - counts.dropped


def test_only_viewers_can_read_a_feed_and_none_can_forge_for_another():
    net, forged = joined("loss:0.1", 3, LINK), []
    show = Show(net, 0.2, "ab", size=200)
    seal = FrameSeal(frame_key(net.key, net.receivers["a"].session.id))
    rival = SigningKeys(b"rival")
    rival.signer, rival.secret = show.feed.keys.signer, show.feed.keys.secret
    wrong = Content(0, NO_DEADLINE, 0, [Piece(0, 0, True, True, bytes(200))])

    def forge(frame, source, destination):
        """With every key but the one that signs, for every fifth frame that a is to get."""
        if destination != "a" or frame[0] != ExtendedKind.FEED:
            return [frame]
        feed = parse_numbered(frame)
        assert Random(feed.start).randbytes(188)[:16] not in frame
        forged.append(feed._replace(payload=FeedSeal(rival).seal(feed.start, wrong, False)).build())
        return [frame] if len(forged) % 5 else seal.seal_run(forged[-1:], feed.number)

    net.meddler = forge
    show.play(1)  # Its reader checks every datagram.
    assert net.receivers["a"].statistics().dropped > 20
    assert show.share("a", 0.205) > 0.5
    assert show.share("b", 0.205) == 1
    assert net.receivers["c"].inbox.datagrams is None


@pytest.mark.parametrize("seed", range(6))
def test_soak_schedules(seed):
    run_schedule(seed)
