"""Taking turns on the emulated radio, in virtual time."""

from random import Random

import pytest

from inc_proto.coding.linear import DenseBlockDecoder, Window
from inc_proto.media.turns.duty_cycle import HOUR
from inc_proto.media.turns.leading import TurnSettings
from inc_proto.sim.virtual_network import LINK, SENDER
from inc_proto.wire import turns
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Kind, Outcome
from inc_proto.wire.turns import TurnKind
from tests.protocol.networks import finish, idle, states
from tools.soak.turns import RadioNetwork, busiest_hour, run_schedule, run_turns


def radio(sizes=(10_000, 10_000), loss=0, mtu=500, cleartext=(), rate=9600, **settings):
    data = {f"rx{at}": Random(at).randbytes(size) for at, size in enumerate(sizes)}
    return RadioNetwork(data, loss, TurnSettings(rate, **settings), mtu=mtu, cleartext=cleartext)


def kinds(net):
    return [[turns.parse(frame)[1].frame[0] for frame in frames] for _, frames in net.key_ups]


def on_air(net, station):
    return sum(end - start for start, end in net.carriers[station])


@pytest.mark.parametrize("receivers", [1, 4, 32])
def test_one_round_greets_everyone_and_nothing_collides(receivers):
    net = finish(radio([100] * receivers, mtu=200, longest_burst=60))
    hellos, welcomes, *rest = kinds(net)
    assert set(hellos) == {Kind.HELLO}
    assert welcomes.count(Kind.WELCOME) == receivers
    assert {kind for burst in rest for kind in burst} == {Kind.CLOSE}
    assert net.link.statistics.collisions == 0


def test_losses_are_repaired_across_turns_by_sums():
    data, settings = radio((100_000, 100_000)).data, TurnSettings(9600)
    coded, routed = (
        finish(RadioNetwork(data, 0.3, settings, ack_loss=0, scheme_name=scheme)).link.statistics
        for scheme in (None, "routing")
    )
    assert coded.downlink_bytes < 0.95 * routed.downlink_bytes
    assert coded.collisions == 0


def test_the_lost_end_of_a_burst_is_repaired_in_the_next():
    net = radio([1000])
    lost = []

    def lose_the_last(frame, source, to):
        is_last = frame[0] == TurnKind.TURN and turns.parse(frame)[1].left < 20
        if to == "rx0" and is_last and not lost:
            return lost.append(frame) or []
        return [frame]

    net.meddler = lose_the_last
    assert kinds(finish(net))[2:] == [[Kind.DATA], [Kind.CLOSE] * 4]


@pytest.mark.parametrize("content", [b"\xff", b"\0"])
def test_no_burst_is_longer_than_was_asked_however_many_bits_are_stuffed(content):
    everyone = SENDER, "rx0"
    net = RadioNetwork(
        {"rx0": content * 30_000}, 0, TurnSettings(9600, 0.3, 1, 8), cleartext=everyone
    )
    stuffed = 1.2 if content == b"\xff" else 1
    for _, frames in finish(net).key_ups:
        payload = sum(len(frame) - 30 for frame in frames if len(frame) > 400)
        assert 0.4 + 8 * stuffed * payload / 9600 <= 8


def test_a_small_modem_gets_a_burst_in_parts_and_one_answer_follows():
    net = finish(radio([20_000], mtu=255, modem_buffer=4096))
    assert max(sum(map(len, frames)) for _, frames in net.key_ups) <= 4096
    assert len(net.carriers[0]) >= len(net.key_ups) - 1 > len(net.carriers[1]) + 3


def test_an_idle_link_is_nearly_silent_and_stays_up():
    net = radio()
    net.at_sender = lambda: None
    idle(net, HOUR)
    assert set(states(net).values()) == {"active"}
    assert all(on_air(net, station) < 0.02 * HOUR for station in range(3))


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_every_station_keeps_the_duty_cycle_and_nobody_times_out(share):
    net = radio([int(3e6 * share)] * 2, loss=0.1, duty_cycle=share)
    assert net.run(10 * HOUR)
    assert finish(net).now > HOUR
    assert 0.9 * share < busiest_hour(net.carriers[0]) / HOUR <= share
    assert all(busiest_hour(net.carriers[station]) <= share * HOUR for station in (1, 2))


def test_restarting_the_sender_gains_it_no_airtime():
    net = radio([100_000], duty_cycle=0.01)
    while net.now < 2 * HOUR:
        run_turns(net, 1)
        net.start_sender()
    assert 0 < busiest_hour(net.carriers[0]) <= 0.01 * HOUR


def test_a_finished_receiver_remembers_its_outcome_for_many_turns():
    net = radio([1000])
    assert net.run(until=lambda: net.received == net.data)
    net.meddler = lambda frame, source, to: [frame] * (source != LINK)
    run_turns(net, 10)
    net.meddler = None
    finish(net)


def test_a_sender_that_never_hears_the_outcome_says_that_it_is_unsure():
    net = radio([1000])
    assert net.run(until=lambda: net.received == net.data)
    net.meddler = lambda frame, source, to: [frame] * (source != "rx0")
    assert net.run()
    assert net.receivers["rx0"].inbox.outcome is Outcome.DONE
    assert "not known whether it has everything" in str(net.sender.peers["rx0"].error)


def test_a_turn_header_before_a_forged_frame_draws_no_answer_and_changes_nothing():
    net = radio([1000])
    net.at_sender = lambda: None
    idle(net, 100)
    net.stop(SENDER)
    idle(net, 5)
    answers, timers = len(net.carriers[1]), net.media["rx0"].capabilities.timers
    link = {"rate": 300, "txdelay": 1, "slot": 200, "duty": 1, "burst": 1, "gap": 1}
    for _, frames in net.key_ups[:3]:
        inner = turns.parse(frames[0])[1].frame
        fields = {"turn": 1, "left": 0, "asked": 1, "last": 0, "extra": 0, **link}
        for frame in (inner, inner[:-1] + bytes([inner[-1] ^ 1])):  # Replayed, and altered.
            net.inject([turns.build(TurnKind.CALL, **fields, frame=frame)], LINK, "rx0")
            idle(net, 2)
    assert (len(net.carriers[1]), net.media["rx0"].capabilities.timers) == (answers, timers)


@pytest.mark.parametrize("asking", [SENDER, "rx0"])
def test_clear_text_is_refused_unless_both_ends_ask(asking):
    net = radio([1000], cleartext=[asking])
    assert net.run(20)
    assert "only one end has --cleartext" in str(net.sender.peers["rx0"].error)
    assert net.receivers["rx0"].invitations.other_secrecy
    assert Kind.DATA not in {kind for burst in kinds(net) for kind in burst}


@pytest.mark.parametrize("asking", [SENDER, "rx0"])
def test_a_neighbour_cannot_talk_either_end_into_the_others_secrecy(asking):
    """It has the group's secret, and so can change the offer of a HELLO, and tag it anew."""
    net = radio([1000], cleartext=[asking])
    seal = net.sender.session.out._seal

    def flip_the_offer(frame, source, to):
        if to != "rx0" or (hello := turns.parse(frame)[1].frame)[0] != Kind.HELLO:
            return [frame]
        body = bytearray(hello[:-12])
        body[-43] ^= 1
        return [frame[: -len(hello)] + seal.seal_run([bytes(body)], int.from_bytes(hello[1:9]))[0]]

    net.meddler = flip_the_offer
    assert net.run()
    assert net.receivers["rx0"].invitations.unanswered > 0  # It did take the HELLO.
    assert "never answered" in str(net.sender.peers["rx0"].error)
    assert net.receivers["rx0"].inbox is None


def test_clear_text_is_readable_but_a_neighbour_cannot_change_it():
    net = RadioNetwork({"a": b"pay 100 to Ann"}, 0, TurnSettings(9600), cleartext=[SENDER, "a"])
    seal = net.sender.session.out._seal

    def alter(frame, source, to):
        if to != "a" or b"pay 100" not in frame:
            return [frame]
        data = turns.parse(frame)[1].frame
        body = data[:-12].replace(b"pay 100", b"pay 900")
        return [frame[: -len(data)] + seal.seal_run([body], int.from_bytes(data[2:6]))[0]]

    net.meddler = alter
    assert net.run()
    assert "tampered with" in str(net.sender.peers["a"].error)
    assert net.received["a"] == b""


@pytest.mark.parametrize("first", range(0, 30, 10))
def test_soak_schedules(first):
    for seed in range(first, first + 10):
        run_schedule(seed)


@pytest.mark.parametrize("seed", range(20))
def test_a_short_block_needs_hardly_more_sums_than_it_lacks_packets(seed):
    random = Random(seed)
    packets = [random.randbytes(40) for _ in range(22)] + [b"end"]
    decoder, window = DenseBlockDecoder(23, 40), Window(packets)
    heard = random.sample(range(23), 15)
    for index in heard[:12]:
        decoder.add_packet(index, packets[index])
    for number in range(seed, seed + 5):
        decoder.add_seeded(number, window.sum(number, binary=False))
    for index in heard[9:]:  # Late, and some twice.
        decoder.add_packet(index, packets[index])
    assert decoder.lacking == 3
    for number in range(100, 104):
        decoder.add_seeded(number, window.sum(number, binary=False))
    assert (decoder.lacking, decoder.content()) == (0, b"".join(packets).ljust(23 * 40, b"\0"))


def test_the_first_ack_of_a_reverse_channel_counts():
    net = radio([0])
    net.at_sender = lambda: None
    receiver = net.receivers["rx0"]
    assert net.run(until=lambda: receiver.latest)
    back = receiver.reverse(receiver.latest, net.now)
    back.write(b"ready")
    assert net.run(until=lambda: not back.undelivered)
    assert sum(burst.count(ExtendedKind.RETURN_ACK) for burst in kinds(net)) == 1


def test_progress_does_not_wait_for_a_gap_to_be_filled():
    net = radio((100_000, 100_000), loss=0.1)
    run_turns(net, 6)
    outbox, inbox = net.sender.peers["rx0"].outbox, net.receivers["rx0"].inbox
    counted = net.sender.statistics().receivers["rx0"].packets
    assert outbox.sequencing.decoded < counted <= inbox.next + len(inbox.packets)


def test_a_trickle_to_one_leaves_out_the_others_but_not_for_ever():
    net = radio([0] * 3)
    net.at_sender = lambda: None
    idle(net, 100)
    before = [len(net.carriers[station]) for station in (1, 2, 3)]
    for _ in range(20):
        net.sender.peers["rx0"].outbox.write(b"ping")
        assert net.run(until=lambda: not net.sender.peers["rx0"].outbox.undelivered)
    slots = [len(net.carriers[at]) - count for at, count in enumerate(before, 1)]
    assert slots[0] >= 19 and 4 <= slots[1] == slots[2] <= 6
    assert {flow.loss for flow in net.sender.statistics().receivers.values()} == {0}


def test_a_receiver_of_version_1_fails_alone_where_packets_are_too_small_for_it():
    net = radio([1000, 1000], mtu=255)
    net.start_receiver("rx1", extended=False)
    assert net.run()
    assert states(net) == {"rx0": "done", "rx1": "failed"}
    assert "raise --mtu" in str(net.sender.peers["rx1"].error)
