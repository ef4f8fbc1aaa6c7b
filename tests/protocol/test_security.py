"""Strangers, replays and curious neighbours, on virtual time."""

import copy
from random import Random

import pytest

from inc_proto import Key, Medium, PeerAbortedError, ProtocolError
from inc_proto.limits import decoder_bounds
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.sim.virtual_network import LINK, SENDER
from inc_proto.wire import frames
from inc_proto.wire.data import build_data, parse_data
from inc_proto.wire.frames import TAG_SIZE, Kind
from inc_proto.wire.keys import flow_keys, frame_key
from inc_proto.wire.records import RecordReader
from inc_proto.wire.sealing import FrameSeal
from tests.protocol.networks import finish, idle, network, run_frames, states

KEY = Key(b"g" * 32, {"a": b"a" * 32, "b": b"b" * 32})


def captured(net):
    capture = []
    net.link.tap = lambda frame, source, now: capture.append(frame)
    return capture


def first(capture, kind, **wanted):
    parsed = (frames.parse(frame)[1] for frame in capture if frame[0] == kind)
    return next(each for each in parsed if all(each[name] == wanted[name] for name in wanted))


def test_a_capture_of_version_1_holds_no_plaintext_and_a_neighbours_key_opens_nothing():
    net = network("loss:0", (0, 0), key=KEY, extended=False)
    net.data.update(a=b"attack at dawn " * 500, b=b"retreat at dusk " * 500)
    capture = captured(net)
    finish(net)
    assert not any(b"attack" in frame or b"retreat" in frame for frame in capture)
    welcome = first(capture, Kind.WELCOME, flow=0)
    data = [parse_data(frame) for frame in capture if frame[0] == Kind.DATA]
    flow_a = [each.payload for each in data if each.packets[0] >> 27 == 0]

    def read_with(secret):
        key = Key(KEY.group, {"a": secret})
        keys = flow_keys(key, "a", welcome.session, welcome.nonce, welcome.epoch)
        return b"".join(RecordReader(keys.stream).feed(flow_a))

    assert read_with(KEY.secret("a")) == net.data["a"]
    for secret in (KEY.secret("b"), KEY.group):
        with pytest.raises(ProtocolError):
            read_with(secret)


@pytest.mark.parametrize("key", [Key(b"x" * 32, KEY.receivers), Key(KEY.group, {"a": b"b" * 32})])
def test_a_receiver_with_the_wrong_key_never_answers(key):
    net = network(key=KEY, timeout=2)
    capture = captured(net)
    net.machines["a"] = ReceiverMachine("a", Medium(), key, bytes(32))
    assert net.run()
    assert states(net) == {"a": "failed", "b": "done"}
    assert not any(frame[0] in frames.UPLINK and frame[1] == 0 for frame in capture)


def test_forged_replayed_and_reflected_frames_change_nothing():
    def outcome(attacked):
        net, random = network("two-state", link={"rate": 5e6}, key=KEY), Random(0)
        capture, heard = captured(net), {SENDER: [], "a": [], "b": []}

        def note(datagram, source, destination):
            if destination in heard and datagram[0] < Kind.SLOT:
                heard[destination].append(datagram)
            return [datagram]

        net.meddler = note
        for _ in range(6):
            run_frames(net, 50)
            for victim, replays in heard.items() if attacked else ():
                forged = [bytearray(frame) for frame in capture]
                for frame in forged:
                    frame[random.randrange(len(frame))] ^= 1 << random.randrange(8)
                wrong_way = frames.DOWNLINK if victim == SENDER else frames.UPLINK
                reflected = [frame for frame in capture if frame[0] in wrong_way]
                fake = frames.build(Kind.CHANNEL, slot=9, names=["a"], states=[])
                datagrams = [*map(bytes, forged), *replays, *reflected, fake, b""]
                net.machines[victim].receive(datagrams, "stranger", net.now)
        finish(net)
        return capture, net.receivers["a"].statistics().dropped

    (clean, none_dropped), (attacked, dropped) = outcome(False), outcome(True)
    assert attacked == clean
    assert dropped > none_dropped + 1000


def test_a_replayed_session_begins_nothing_and_draws_no_larger_reply():
    net = network(key=KEY)
    capture = captured(net)
    idle(finish(net), 2)
    for receiver in (net.receivers["a"], ReceiverMachine("a", Medium(), KEY, b"restarted")):
        sessions = receiver.statistics().sessions
        for frame in capture:
            receiver.receive([frame], "victim", net.now)
            replies = [reply for batch, *_ in receiver.poll(net.now) for reply in batch]
            assert sum(map(len, replies)) <= len(frame) * (frame[0] == Kind.HELLO)
        assert receiver.session is None
        assert receiver.statistics().sessions == sessions


def test_a_handshake_that_a_receiver_missed_opens_nothing_a_day_later():
    net, missed = network("loss:0", key=KEY), []

    def withhold(datagram, source, destination):
        if destination == "a" and datagram[0] == Kind.WELCOME:
            missed.append(datagram)
            return []
        return [datagram]

    net.meddler = withhold
    hellos = captured(net)
    assert net.run(until=lambda: len(missed) > 3)
    receiver, replays = net.receivers["a"], [hellos[0], *missed]
    in_time = copy.deepcopy(receiver, {id(net.media["a"]): Medium()})
    in_time.receive(replays, "recorder", net.now + 1.4)
    assert in_time.session  # So these frames are all that it takes.
    for count, frame in enumerate(replays):
        receiver.receive([frame], "recorder", net.now + 86_400 + 1.4 * count)
    assert receiver.session is None


def test_a_withheld_join_cannot_restart_a_stream_later():
    net, withheld = network(key=KEY, link={"rate": 5e6}), []

    def withhold(datagram, source, destination):
        withheld.extend([datagram] * (source == "a"))
        return [datagram] * (source != "a")

    net.meddler = withhold
    assert net.run(until=lambda: withheld)
    net.meddler = None
    net.start_receiver("a")
    run_frames(net, 100)
    net.meddler = lambda datagram, source, destination: [datagram] * (source != "a")
    assert net.run(until=lambda: states(net)["a"] == "silent")
    net.inject(withheld, LINK, SENDER)
    assert states(net)["a"] == "silent"
    net.meddler = None
    assert finish(net).receivers["a"].statistics().sessions == 1


def test_announcements_are_not_believed_off_loopback():
    net = finish(network("two-state", local=False, rate=50e6, key=KEY))
    assert "Premixing" not in net.sender.statistics().operations
    assert net.sender.statistics().dropped > 0


def test_a_dishonest_neighbour_can_spoil_a_stream_but_not_alter_it():
    net = network("loss:0", key=KEY)
    capture = captured(net)

    def tamper(datagram, source, destination):
        if destination == "a" and datagram[0] == Kind.DATA:
            seal = FrameSeal(frame_key(KEY.for_receiver("b"), first(capture, Kind.HELLO).session))
            body = datagram[: -TAG_SIZE - 1] + b"!"
            return seal.seal_run([body], parse_data(datagram).number)
        return [datagram]

    net.meddler = tamper
    assert net.run()
    assert net.received["a"] == b""
    assert isinstance(net.sender.peers["a"].error, PeerAbortedError)


def test_a_key_holders_flood_fills_only_a_bounded_buffer():
    net = network(key=KEY, link={"rate": 5e6}, mtu=9000)
    capture = captured(net)
    assert net.run(until=lambda: net.receivers["a"].session)
    seal, receiver = (
        FrameSeal(frame_key(KEY, first(capture, Kind.HELLO).session)),
        net.receivers["a"],
    )
    capacity, _ = decoder_bounds(net.sender.settings.packet_size, True)
    for number in range(1000, 1100 + capacity):
        body = build_data(number, [1 << 27 | number], [1], b"x")
        receiver.receive(seal.seal_run([body], number), LINK, net.now)
    assert receiver.statistics().decoding_buffer == capacity


def test_a_strangers_bytes_never_reach_the_general_parser(monkeypatch):
    net = network(key=KEY, link={"rate": 5e6})
    capture = captured(net)
    run_frames(net, 50)
    hello = next(frame for frame in capture if frame[0] == Kind.HELLO)
    monkeypatch.setattr(frames, "parse_exactly", lambda *_: pytest.fail("parsed before the tag"))
    before = net.receivers["a"].statistics().dropped
    for kind in set(Kind) - {Kind.DATA}:
        for forged in (bytes([kind]) + hello[1:-1] + b"?", bytes([kind, 0, 0, 0, 1]) + bytes(99)):
            net.inject([forged], "stranger", "a")
            net.inject([forged], "stranger", SENDER)
    assert net.receivers["a"].statistics().dropped == before + 2 * (len(Kind) - 1)


def test_an_old_hello_replayed_does_not_set_the_round_trip():
    net = network("loss:0", key=KEY, local=False, link={"rate": 10e6})
    capture = captured(net)
    net.stop("a")
    net.stop("b")
    idle(net, 30)
    for name in "ab":
        net.start_receiver(name)
        net.inject(capture[:1], LINK, name)
    assert finish(net).now < 31.5
