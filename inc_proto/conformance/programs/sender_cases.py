"""What the kit does to a sender. Each case starts the program afresh."""

import secrets
from collections.abc import Callable
from functools import partial

from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs.audience import Audience
from inc_proto.conformance.programs.extended import KEY_SIZE, with_last_bit_flipped
from inc_proto.conformance.programs.played_receiver import PlayedReceiver, Stream
from inc_proto.conformance.programs.stage import NotOfferedError, Stage
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Outcome

_SMALL, _MEDIUM, _LARGE = 60_000, 300_000, 1_200_000  # Bytes. The last outlasts several PRUNEs.
_FAR = 0.3  # Seconds of round trip at which a sender may rather repair than wait.
_FEW = 8  # Packets.
_TEMPTATION = 0.15  # Seconds in which a sender that would break a rule is sure to be ready to.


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


def transfer(stage: Stage) -> None:
    """`done` is held back, for the sender may neither leave nor claim success without it."""
    audience = Audience(stage, 1, _SMALL)
    (receiver,) = audience.receivers
    receiver.confirms = False
    audience.play("send the file", lambda: receiver.stream and receiver.stream.records.ended)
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
        return second.stream.records.ended or sum(map(second.stream.lacks, first.stream.known)) > 40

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
    receiver.joins = True
    _, first = _under_way(audience)
    receiver.restart()
    audience.play("welcome a receiver that restarted", lambda: receiver.in_session)
    assert receiver.stream
    keys = {stream.welcome.extension[2 : 2 + KEY_SIZE] for stream in (first, receiver.stream)}
    require(len(keys) == 2, "it used one ephemeral key for two streams")
    _finish(audience)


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
    "repair": repair,
}
