"""What goes wrong on a network, on virtual time."""

from collections import Counter

import pytest

from inc_proto import Channel, Medium, PeerAbortedError, PeerTimeoutError, TransferError
from inc_proto.limits import FIELD_ORDERS, reorder_window
from inc_proto.protocol.sender import SenderMachine
from inc_proto.sim.virtual_network import LINK, SENDER
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Kind
from tests.protocol.live import joined, outbox
from tests.protocol.networks import SMALL, finish, idle, network, run_frames, states
from tools.soak import schedules as soak

RECORD_OVERHEAD = 19


@pytest.mark.parametrize("field", FIELD_ORDERS)
def test_lengths_around_one_packet_are_kept_when_summed_with_others(field):
    size = network(field=field).sender.settings.packet_size - RECORD_OVERHEAD
    premixed = 0
    for seed, length in enumerate([0, 1, size - 1, size, size + 1] * 3):
        net = finish(network("two-state", (length, 3 * size), {"seed": seed}, field=field))
        premixed += net.sender.statistics().operations["Premixing"]
    assert premixed > 0


@pytest.mark.parametrize("sizes", [(200_000,), (200_000,) * 2, (100_000,) * 4])
@pytest.mark.parametrize("local", [True, False])
def test_every_counter_wraps(sizes, local):
    start = 2**32 - 5
    net = network(
        "loss:0.3", sizes, {"first_slot": start}, first_counter=start, local=local, prune_every=50
    )
    assert finish(net).sender.statistics().transmissions > 100


def test_more_than_65536_packets():
    net = finish(network("loss:0.01", (36_000_000,), local=False, rate=1e9))
    assert net.sender.statistics().receivers["a"].packets > 65_536


def test_late_repeated_reordered_and_corrupt_frames():
    link = {"delay": 0.005, "jitter": 0.02, "duplication": 0.2, "corruption": 0.05, "rate": 5e6}
    net = finish(network("two-state", (600_000,) * 2, link, prune_every=40))
    assert all(receiver.statistics().dropped > 100 for receiver in net.receivers.values())


def test_reordering_is_not_taken_for_loss():
    net = finish(network("loss:0", (2000 * SMALL,) * 2, {"jitter": 0.02, "rate": 5e6}))
    assert net.sender.statistics().operations.total() < 1.02 * 4000


@pytest.mark.parametrize("lost", [0, 1, 2, 5])
@pytest.mark.parametrize(
    "kind", [Kind.HELLO, Kind.JOIN, Kind.WELCOME, Kind.DATA, Kind.ACK, Kind.CLOSE]
)
def test_both_sides_end_promptly_whatever_is_lost(kind, lost):
    net, seen = network("loss:0", (10, 10)), Counter()

    def lose(datagram, source, destination):
        seen[datagram[0], destination] += source == LINK
        return [datagram] * (
            datagram[0] != kind or source != LINK or seen[kind, destination] > lost
        )

    net.meddler = lose
    finish(net)
    assert net.run(until=lambda: not any(each.session for each in net.receivers.values()))
    assert net.now < 0.5


def test_both_sides_agree_when_no_close_ever_arrives():
    net = network("loss:0", (10, 10))
    net.meddler = lambda datagram, source, destination: [datagram] * (datagram[0] != Kind.CLOSE)
    finish(net)
    idle(net, 2)
    assert net.now < 2.5
    assert all(each.session is None and not each.inbox.error for each in net.receivers.values())


@pytest.mark.parametrize("deaf", [{"a"}, {"a", "b"}])
def test_a_blackout_longer_than_any_window(deaf):
    net = network("two-state", (1000 * SMALL, 20_000 * SMALL), {"rate": 10e6})
    run_frames(net, 1000)
    net.meddler = lambda datagram, source, destination: [datagram] * (destination not in deaf)
    idle(net, 12)
    assert states(net)["a"] == "silent"
    assert deaf == {"a", "b"} or len(net.received["b"]) > 16_384 * SMALL
    net.meddler = None
    assert finish(net).sender.statistics().peak_backlog < 2500
    assert all(each.statistics().peak_decoding_buffer < 5000 for each in net.receivers.values())


@pytest.mark.parametrize(
    ("local", "advice"), [(False, "name and key"), (True, "any link lists it")]
)
def test_a_receiver_that_never_comes_is_named_and_the_others_finish(local, advice):
    net = network(sizes=(50_000,) * 3, timeout=5, local=local)
    net.stop("b")
    assert net.run()
    assert states(net) == {"a": "done", "b": "failed", "c": "done"}
    assert max(net.confirmed_at.values()) < 1
    assert isinstance(net.sender.peers["b"].error, PeerTimeoutError)
    assert advice in str(net.sender.peers["b"].error)


def test_a_receiver_that_leaves_does_not_stall_the_other():
    net = network("two-state", (500_000,) * 2, timeout=5)
    run_frames(net, 500)
    net.stop("a")
    assert net.run()
    assert net.received["b"] == net.data["b"]
    assert net.confirmed_at["b"] < 1
    assert str(net.sender.peers["a"].error) == "a was silent for 5 s"


@pytest.mark.parametrize("receivers", [2, 4])
def test_a_receiver_may_join_late(receivers):
    net = network(sizes=(300_000,) * receivers, link={"rate": 5e6})
    net.stop("a")
    run_frames(net, 400)
    net.start_receiver("a")
    finish(net)


@pytest.mark.parametrize(("channel", "receivers"), [("two-state", 2), ("loss:0.5", 4)])
@pytest.mark.parametrize("frames", [200, 500, 900])
def test_a_restarted_receiver_is_not_relied_on_for_what_it_overheard(channel, receivers, frames):
    net = network(channel, (400_000,) * receivers, {"rate": 2e6})
    run_frames(net, frames)
    net.start_receiver("a")
    finish(net)


def test_a_restarted_sender_takes_over():
    net = network(link={"rate": 5e6, "delay": 0.1})
    run_frames(net, 200)
    net.start_sender()
    finish(net)
    assert net.now < 10


def test_a_receiver_gives_up_on_a_sender_that_vanished():
    net = network(timeout=5, link={"rate": 5e6})
    run_frames(net, 100)
    net.stop(SENDER)
    idle(net, 6)
    assert isinstance(net.receivers["a"].inbox.error, PeerTimeoutError)


def test_the_sender_ends_when_the_link_vanishes():
    net = network(timeout=5, link={"rate": 5e6})
    run_frames(net, 100)
    net.stop(LINK)
    assert net.run(8)
    assert set(states(net).values()) == {"failed"}


def test_an_abort_reaches_the_other_side_and_spares_the_neighbour():
    net = network(sizes=(300_000,) * 3, link={"rate": 5e6})
    run_frames(net, 100)
    net.receivers["a"].inbox.fail(TransferError("the disk is full"))
    net.sender.abort("b", TransferError("the source changed"), net.now)
    assert net.run()
    assert str(net.sender.peers["a"].error) == "a gave up: the disk is full"
    assert isinstance(net.receivers["b"].inbox.error, PeerAbortedError)
    assert net.received["c"] == net.data["c"]


def test_a_reader_that_pauses_holds_a_bounded_buffer_and_nobody_else():
    window = reorder_window(SMALL)
    net = network("loss:0.05", ((window + 500) * SMALL, 1000 * SMALL), timeout=5)
    net.paused.add("a")
    idle(net, 20)
    assert net.receivers["a"].statistics().reorder_buffer == window
    assert states(net) == {"a": "active", "b": "done"}
    net.paused.clear()
    finish(net)


def test_the_window_respects_a_tiny_socket_buffer():
    net = network("loss:0", (200_000,), local=False, rate=1e8)
    net.start_receiver("a", socket_buffer=6)
    arrivals = Counter()

    def count(datagram, source, destination):
        arrivals[net.now] += destination == "a"
        return [datagram]

    net.meddler = count
    finish(net)
    assert max(arrivals.values()) <= 7


@pytest.mark.parametrize("sizes", [(3000,), (500_000,), (500_000, 500_000)])
@pytest.mark.parametrize("channel", ["loss:0", "loss:0.5"])
def test_a_path_that_drops_large_datagrams_is_noticed(sizes, channel):
    def narrow(datagram, source, destination):
        return [datagram] * (len(datagram) + 28 <= 1280 or source != LINK)

    net = network(channel, sizes, mtu=1500, local=False)
    net.meddler = narrow
    assert net.run(30, until=lambda: "a" in net.sender.session.hear_only_small_frames)
    net = network(channel, sizes, mtu=1280, local=False)
    net.meddler = narrow
    finish(net)


@pytest.mark.parametrize(
    "cycle", [[3, 0], [3, 2], [1, 2], [1, 2, 0], [1, 0, 2, 2, 3, 0], [3] + [0] * 7]
)
@pytest.mark.parametrize(
    ("delay", "settings"),
    [(0, {}), (0.05, {"local": False}), (0, {"scheme_name": "routing", "rate": 1e5})],
)
def test_the_last_packets_never_lock_onto_a_channel_that_repeats(cycle, delay, settings):
    channel = Channel.from_trace(cycle, 2)
    net = finish(network(channel, (1000, 8000), {"delay": delay}, mtu=1500, **settings))
    assert net.link.statistics.transmissions < 200 * len(cycle)


@pytest.mark.parametrize("cycle", [[1, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1, 0, 0, 0]])
@pytest.mark.parametrize("local", [True, False])
def test_a_handshake_never_locks_onto_a_channel_that_repeats(cycle, local):
    """A receiver that restarts after its JOIN needs a HELLO from among the WELCOMEs."""
    for shift in range(len(cycle)):
        net = network(Channel.from_trace(cycle[shift:] + cycle[:shift], 1), (10,), local=local)
        assert net.run(until=lambda net=net: states(net)["a"] == "welcomed")
        net.stop("a")
        idle(net, 10)
        net.start_receiver("a")
        finish(net)


@pytest.mark.parametrize("period", [2, 3, 4, 5, 8, 16])
@pytest.mark.parametrize("settings", [{}, {"local": False}, {"rate": 1e5}])
def test_acks_of_the_way_back_never_lock_onto_a_channel_that_repeats(period, settings):
    """Polls stop at the slot that is heard, so whatever is sent next meets a lost one."""
    net = joined(Channel.from_trace([1] + [0] * (period - 1), 1), 1, {"delay": 0.001}, **settings)
    forward, receiver = outbox(net, "a"), net.receivers["a"]
    back, answer = receiver.reverse(receiver.latest, net.now), b"an answer"
    net.meddler = lambda datagram, source, to: [datagram] * (datagram[0] != ExtendedKind.RETURN)
    back.write(answer)
    back.finish()
    idle(net, 10)
    net.meddler, inbox = None, net.sender.reverse(forward, net.now)
    assert net.run(60, until=lambda: inbox.packets.readable)
    assert b"".join(inbox.read()) == answer
    inbox.confirm()
    assert net.run(60, until=lambda: back.confirmed)


def test_prune_lists_never_take_every_slot_that_a_receiver_hears():
    for cycle in ([3, 1, 1], [1, 3, 1], [1, 1, 3]):
        channel, paced = Channel.from_trace(cycle, 2), {"rate": 1e5, "local": False}
        finish(network(channel, (10, 120 * SMALL), {"delay": 0.3}, prune_every=3, **paced))


def test_a_second_sender_on_the_same_port_is_counted_and_dropped():
    net = network(sizes=(300_000,) * 2, link={"rate": 5e6})
    run_frames(net, 100)
    dropped = net.receivers["a"].statistics().dropped
    other = SenderMachine(net.sender.settings, Medium(), net.key, b"another session.", net.now)
    for _ in range(5):
        for datagrams, *_ in other.poll(net.now):
            net.inject(datagrams, "other", "a")
            net.inject(datagrams, "other", LINK)
        idle(net, 0.05)
    finish(net)
    assert net.receivers["a"].statistics().dropped - dropped == net.link.statistics.dropped == 5


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_soak_schedules(first):
    for seed in range(first, first + 10):
        soak.run_schedule(seed)


def test_a_long_wait_for_the_receiver_is_neither_loss_nor_a_flood():
    net = network("loss:0", (10,), local=False)
    net.stop("a")
    idle(net, 50)
    assert net.link.statistics.transmissions < 100
    net.start_receiver("a")
    statistics = finish(net).sender.statistics()
    assert (statistics.receivers["a"].loss, statistics.airtime_saved) == (0, 0)


def test_the_timeout_runs_from_the_first_invitation():
    net = network(timeout=1)
    net.now += 5  # As if listing the files had taken that long.
    finish(net)
