"""What the kit does to a sender. Each case starts the program afresh."""

import secrets
import time
from collections.abc import Callable
from functools import partial
from random import Random

from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.programs.audience import Audience
from inc_proto.conformance.programs.contents import LongFile
from inc_proto.conformance.programs.extended import FILES_2, KEY_SIZE, with_last_bit_flipped
from inc_proto.conformance.programs.feed import Feed, datagram
from inc_proto.conformance.programs.played_receiver import PlayedReceiver
from inc_proto.conformance.programs.second_file import SecondFile
from inc_proto.conformance.programs.stage import NotOfferedError, Stage, feed_url
from inc_proto.conformance.programs.stream import Stream
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.wire.agreement import Terms, is_marked
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Outcome
from inc_proto.wire.records import MAX_RECORD, REKEY_EVERY

_SMALL, _MEDIUM, _LARGE = 60_000, 300_000, 1_200_000  # Bytes. The last outlasts several PRUNEs.
_FAR = 0.3  # Seconds of round trip at which a sender may rather repair than wait.
_FEW = 8  # Packets.
_READY_SIZE = 4  # Bytes of the shortest answer to an offer.
_TEMPTATION = 0.15  # Seconds in which a sender that would break a rule is sure to be ready to.
_PAST_REKEY = (REKEY_EVERY + 1) * MAX_RECORD  # Bytes that no 4096 records can hold.
_FEED_AHEAD, _FEED_PATIENCE = 16, 0.05  # Datagrams under way; seconds after which one more goes.


def _finish(audience: Audience, succeeds: bool = True) -> None:
    def ended(receiver: PlayedReceiver) -> bool:
        return receiver.stream is not None and receiver.stream.outcome is not Outcome.OPEN

    receivers, stage = audience.receivers, audience.stage
    audience.play("send what was reported missing", lambda: all(map(ended, receivers)))
    streams = [receiver.stream for receiver in receivers if receiver.stream]
    audience.play("send CLOSE", lambda: all(it.outcome is Outcome.CLOSED for it in streams))
    audience.play("exit", lambda: stage.status is not None)
    after = "every receiver was done" if succeeds else "a receiver failed"
    require((stage.status == 0) == succeeds, f"it exited with status {stage.status} after {after}")


def _under_way(audience: Audience, packets: int = _FEW) -> tuple[PlayedReceiver, Stream]:
    """Play until the first receiver has some packets. Small windows keep the end far off."""
    receiver = audience.receivers[0]
    room, receiver.room = receiver.room, min(receiver.room, _FEW // 2)

    def reached() -> bool:
        stream = receiver.stream
        return stream is not None and stream.next - stream.welcome.first_sequence >= packets

    audience.play("begin the transfer", reached)
    receiver.room = room
    assert receiver.stream
    return receiver, receiver.stream


def _await_hellos(audience: Audience, count: int, task: str) -> None:
    receiver = audience.receivers[0]
    for _ in range(count):
        last = receiver.hellos[-1:]
        audience.play(task, partial(lambda last: receiver.hellos[-1:] != last, last))


def _refusable_join(receiver: PlayedReceiver, hello: int, what: str, answer: bytes = b"") -> bytes:
    receiver.refusable[nonce := secrets.token_bytes(16)] = what
    return receiver.join(receiver.hellos[-1], hello, nonce, answer)


def offered(stage: Stage) -> int | None:
    """Its features, or None if it knows only version 1."""
    _await_hellos(audience := Audience(stage, 1, _SMALL), 1, "send a HELLO with the token")
    offer = audience.receivers[0].hellos[0].extension[:2]
    return int.from_bytes(offer) if is_marked(audience.session) else None


def transfer(stage: Stage) -> None:
    """`done` is held back, for the sender may neither leave nor claim success without it."""
    audience = Audience(stage, 1, _SMALL)
    (receiver,) = audience.receivers
    receiver.confirms = False
    audience.play("send the file", lambda: receiver.stream and receiver.stream.content.ended)
    audience.linger(_TEMPTATION, "wait for `done`")
    receiver.confirms = True
    _finish(audience)


def new_session(stage: Stage) -> None:
    sessions = set()
    for _ in range(2):
        _await_hellos(audience := Audience(stage, 1, _SMALL), 1, "send a HELLO with the token")
        sessions.add(audience.session)
    require(len(sessions) == 2, "two runs had the same `session`, and so the same keys and nonces")


def handshake(stage: Stage) -> None:
    audience = Audience(stage, 1, _SMALL)
    (receiver,) = audience.receivers
    receiver.joins = receiver.answers = False
    _await_hellos(audience, 1, "send a HELLO with the token")
    hello = receiver.hellos[-1].number
    for join in (
        with_last_bit_flipped(_refusable_join(receiver, hello, "a JOIN with a wrong tag")),
        _refusable_join(receiver, hello + (1 << 20), "a JOIN for a HELLO that it had not sent"),
    ):
        receiver.send(join)
        _await_hellos(audience, 2, "repeat its HELLO")
    receiver.joins = True
    audience.play("answer a JOIN", lambda: receiver.stream)
    audience.linger(_TEMPTATION, "repeat its WELCOME")
    receiver.answers = True
    _finish(audience)


def replayed_join(stage: Stage) -> None:
    audience = Audience(stage, 1, _SMALL)
    receiver, _ = _under_way(audience)
    receiver.answers = False
    _await_hellos(audience, 1, "invite a silent receiver again")
    receiver.send(_refusable_join(receiver, receiver.hellos[0].number, "a JOIN for an old HELLO"))
    audience.linger(_TEMPTATION, "wait for a silent receiver")
    receiver.answers = True
    _finish(audience)


def false_acks(stage: Stage) -> None:
    """Each says `failed`, so a sender that believes one gives up."""
    audience = Audience(stage, 1, _SMALL)
    receiver, stream = _under_way(audience)
    lie = partial(stream.ack, 0, outcome=Outcome.FAILED, note=b"a false ACK was believed")
    overtaken, forged = lie(), lie()
    receiver.send(stream.ack(0))
    receiver.send(overtaken)
    receiver.send(forged[:5] + bytes([forged[5] ^ 0x40]) + forged[6:])
    receiver.send(lie(highest=(audience.highest + (1 << 20)) % 2**32))
    receiver.send(lie(next=(stream.next + (1 << 20)) % 2**32))
    _finish(audience)


def flow_control(stage: Stage) -> None:
    audience = Audience(stage, 1, _SMALL)
    audience.receivers[0].room = 3
    receiver, _ = _under_way(audience)
    receiver.reads = False
    audience.linger(_TEMPTATION, "wait for room")
    receiver.reads = True
    _finish(audience)


def loss_and_reordering(stage: Stage) -> None:
    audience = Audience(stage, 1, _MEDIUM)
    (receiver,) = audience.receivers
    receiver.loss, receiver.lateness, receiver.ack_loss = 0.2, 0.2, 0.2
    _finish(audience)


def failure(stage: Stage) -> None:
    audience = Audience(stage, 1, _SMALL)
    _, stream = _under_way(audience)
    stream.outcome, stream.note = Outcome.FAILED, b"the kit gives up on purpose"
    _finish(audience, succeeds=False)


def _lossy(stage: Stage, receivers: int, size: int) -> Audience:
    audience = Audience(stage, receivers, size)
    for receiver in audience.receivers:
        receiver.loss = 0.4
    return audience


def sums(receivers: int, stage: Stage) -> None:
    audience = _lossy(stage, receivers, _MEDIUM)
    for receiver in audience.receivers:
        receiver.lateness = receiver.ack_loss = 0.1
    _finish(audience)
    if not audience.sums:
        raise NotOfferedError("the files arrived, but it sent no sum")


def pruning(stage: Stage) -> None:
    _finish(audience := _lossy(stage, 2, _LARGE))
    if not audience.prune_lists:
        raise NotOfferedError("the files arrived, but it sent no PRUNE with a list")


def restart(stage: Stage) -> None:
    """What the first receiver overheard stays missing and forgotten, while sums become tempting."""
    audience = _lossy(stage, 2, _MEDIUM)
    first, second = audience.receivers
    first.confirms, second.loss = False, 0.7

    def much_overheard() -> bool:
        if not (first.stream and second.stream):
            return False
        return second.stream.content.ended or sum(map(second.stream.lacks, first.stream.known)) > 40

    audience.play("send what was reported missing", much_overheard)
    first.restart()
    first.confirms, second.loss, audience.jammed = True, 0.1, second.flow
    audience.play("welcome a receiver that restarted", lambda: first.in_session)
    _under_way(audience, 5 * _FEW)
    second.loss, audience.jammed = 0.4, None
    _finish(audience)


def noise(stage: Stage) -> None:
    """The receiver restarts once, and accepts no feature: the keys are new all the same."""
    audience = Audience(stage, 1, _SMALL)
    (receiver,) = audience.receivers
    receiver.accepts, receiver.joins = 0, False
    _await_hellos(audience, 1, "send a HELLO with the token")
    hello = receiver.hellos[-1]
    foreign, what = receiver.answer(hello, bytes(16)), "a Noise message made for another nonce"
    receiver.send(_refusable_join(receiver, hello.number, what, foreign))
    _await_hellos(audience, 2, "repeat its HELLO")
    receiver.refusable[nonce := secrets.token_bytes(16)] = "a key whose X25519 result is zero"
    receiver.send(receiver.join(hello, hello.number, nonce, receiver.answer(hello, nonce, True)))
    _await_hellos(audience, 2, "repeat its HELLO")
    receiver.joins = True
    _, first = _under_way(audience)
    receiver.restart()
    audience.play("welcome a receiver that restarted", lambda: receiver.in_session)
    assert receiver.stream
    keys = {_ephemeral(first), _ephemeral(receiver.stream)}
    require(len(keys) == 2, "its WELCOMEs have one ephemeral key for two streams")
    _finish(audience)


def new_ephemeral(stage: Stage) -> None:
    """The runs are alike, so that a generator with a fixed seed repeats itself."""
    keys = set()
    for _ in range(2):
        audience = Audience(stage, 1, _SMALL)
        audience.receivers[0].accepts = 0
        keys.add(_ephemeral(_under_way(audience, 0)[1]))
    require(len(keys) == 2, "its WELCOMEs have one ephemeral key in two runs")


def _ephemeral(stream: Stream) -> bytes:
    return bytes(stream.welcome.extension[2 : 2 + KEY_SIZE])


def rekeying(stage: Stage) -> None:
    """The file is a hole, and the case ends with the first record under the second key."""
    with (path := stage.folder / "long").open("wb") as file:
        file.truncate(_PAST_REKEY)
    audience = Audience(stage, 1, 0, path)
    audience.most_frames, audience.ack_every = _PAST_REKEY // 128, 64
    (receiver,) = audience.receivers
    receiver.accepts, receiver.expects = 0, lambda terms, _: LongFile(b"", terms)
    content = _under_way(audience, 0)[1].content
    assert isinstance(content, LongFile)
    audience.play("send the file", lambda: content.rekeyed)


def datagrams(stage: Stage) -> None:
    """A feed has no end, so the case ends soon after the first change of key."""
    port, feeder = stage.free_address(), stage.new_socket()
    audience = Audience(stage, 1, 0, feed_url(port))
    (receiver,) = audience.receivers
    receiver.accepts, receiver.expects = Feature.DATAGRAMS, lambda terms, _: Feed(terms)
    given, given_at = 0, 0.0

    def fed_enough() -> bool:
        nonlocal given, given_at
        if not (receiver.stream and isinstance(feed := receiver.stream.content, Feed)):
            return False
        # With a deadline it may give up a lost packet, and this receiver would wait for ever.
        receiver.loss = 0.1 if 0 < feed.packets < 500 and not feed.has_deadline else 0.0
        if given < feed.latest + _FEED_AHEAD or time.monotonic() > given_at + _FEED_PATIENCE:
            feeder.sendto(datagram(given), port)
            given, given_at = given + 1, time.monotonic()
        return feed.packets > REKEY_EVERY + _FEW

    try:
        audience.play("send the datagrams that it was given", fed_enough)
    except MismatchError:
        if stage.status and not (receiver.stream and receiver.stream.known):
            raise NotOfferedError("it does not take udp:// for {a}") from None
        raise


def _second_version(
    stage: Stage, receivers: int, updates: bool = False, rough: bool = False
) -> Audience:
    """All are sent the same file, which has a run of zeros."""
    file = Random(0).randbytes(_MEDIUM) + bytes(_MEDIUM) + Random(1).randbytes(_MEDIUM)
    (path := stage.folder / "file").write_bytes(file)

    def expects(terms: Terms, parcels: ParcelStore) -> SecondFile:
        content = SecondFile(file, terms, parcels, updates)
        content.way_back.rough = rough
        return content

    audience = Audience(stage, receivers, 0, path)
    for receiver in audience.receivers:
        receiver.accepts, receiver.expects = FILES_2, expects
    return audience


def files_2(updates: bool, stage: Stage) -> None:
    _finish(_second_version(stage, 1, updates))


def way_back(stage: Stage) -> None:
    """The answer to the offer takes several packets, and so draws several ACKs."""
    audience = _second_version(stage, 1, rough=True)
    (receiver,) = audience.receivers
    receiver.confirms = False
    audience.play(
        "acknowledge the way back",
        lambda: receiver.way_back and receiver.way_back.next >= _READY_SIZE,
    )
    receiver.confirms = True
    _finish(audience)


def shared(stage: Stage) -> None:
    audience = _second_version(stage, 2)
    for receiver in audience.receivers:
        receiver.loss = 0.2
    _finish(audience)
    if not audience.shared_sums:
        raise NotOfferedError("the files arrived, but it sent no SHARED sum")


def repair(stage: Stage) -> None:
    audience = _lossy(stage, 1, _SMALL)
    audience.receivers[0].accepts, audience.delay = Feature.REPAIR, _FAR
    _finish(audience)
    if not audience.repairs:
        raise NotOfferedError("the file arrived, but it sent no REPAIR")


CASES: dict[str, Callable[[Stage], None]] = {
    "transfer": transfer,
    "new-session": new_session,
    "handshake": handshake,
    "replayed-join": replayed_join,
    "false-acks": false_acks,
    "flow-control": flow_control,
    "loss-and-reordering": loss_and_reordering,
    "failure": failure,
    "sums-for-two": partial(sums, 2),
    "sums-for-three": partial(sums, 3),
    "pruning": pruning,
    "restart": restart,
    "noise": noise,
    "new-ephemeral": new_ephemeral,
    "rekeying": rekeying,
    "repair": repair,
    "datagrams": datagrams,
    "way-back": way_back,
    "files-2": partial(files_2, False),
    "files-2-update": partial(files_2, True),
    "shared": shared,
}
