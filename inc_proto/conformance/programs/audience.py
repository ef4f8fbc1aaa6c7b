"""Hear every frame of a sender, judge it, and pass it on to the played receivers."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from itertools import cycle
from pathlib import Path
from random import Random

from inc_proto.coding.linear import Window
from inc_proto.coding.packets import LiveRange, flow_of, nearest, packet_id
from inc_proto.conformance.mismatch import require, within
from inc_proto.conformance.programs.extended import JOIN_SIZE
from inc_proto.conformance.programs.played_receiver import PlayedReceiver
from inc_proto.conformance.programs.stage import (
    NAMES,
    Address,
    NotOfferedError,
    Stage,
    placeholders,
)
from inc_proto.conformance.programs.stream import Carrier, Stream, packet_name
from inc_proto.wire import extension, frames
from inc_proto.wire.agreement import is_marked
from inc_proto.wire.data import COEFFICIENT_WIDTH, LOW_32, Data, packing_overhead, parse_data
from inc_proto.wire.extension import (
    ALL_FEATURES,
    NUMBERED,
    SHARED_SHORTFALL,
    SUM_INDEX,
    ExtendedKind,
    Feature,
    Repair,
    Shared,
    parse_numbered,
)
from inc_proto.wire.frames import DOWNLINK, Fields, Kind, Outcome
from inc_proto.wire.keys import frame_key
from inc_proto.wire.sealing import FrameSeal

_ACK_EVERY, _ACK_DELAY = 16, 0.01  # Frames and seconds.
_ALLOWED_BY: dict[int, Feature] = {
    ExtendedKind.REPAIR: Feature.REPAIR,
    ExtendedKind.SHARED: Feature.PARCELS,
    ExtendedKind.POLL: ALL_FEATURES,
    ExtendedKind.RETURN_ACK: Feature.WAY_BACK,
}
_JAMMING = (True, True, True, False)  # Were all lost, the path would seem to drop large frames.
_MOST_FRAMES = 100_000  # Most cases need a few thousand. It bounds the kit's memory.


class Audience:
    def __init__(
        self, stage: Stage, receivers: int, size: int, source: Path | str | None = None
    ) -> None:
        """Each receiver is sent its own file of that size, or else all are sent `source`."""
        names = NAMES[:receivers]
        if missing := set(names) - placeholders(stage.command):
            raise NotOfferedError(f"the command has no {{{min(missing)}}}")
        self.stage = stage
        self.receivers = [
            PlayedReceiver(name, stage.key, Random(name).randbytes(size), self._reply)
            for name in names
        ]
        self.session = b""
        self.highest = -1
        self.sums = self.prune_lists = self.repairs = self.shared_sums = 0
        self.most_frames = _MOST_FRAMES
        self.ack_every = _ACK_EVERY
        self.delay = 0.0  # Seconds for which replies are held back. A case may set it.
        self.jammed: int | None = None  # A flow whose uncoded packets are mostly lost. Likewise.
        self._jamming = cycle(_JAMMING)
        self._replies: deque[tuple[float, bytes]] = deque()
        self._numbers: set[int] = set()
        self._payloads: dict[int, int] = {}  # By packet id, a hash.
        self._repairable: dict[int, bytes] = {}  # By packet id.
        self._parcels: dict[int, dict[int, bytes]] = defaultdict(dict)  # By id, then by index.
        self._dead: dict[int, list[LiveRange]] = defaultdict(list)
        self._source: Address | None = None
        self._acked_at = 0.0
        for receiver in self.receivers:
            (stage.folder / receiver.name).write_bytes(receiver.content)
        stage.socket = stage.new_socket()
        paths: Mapping[str, Path | str] = {name: source or stage.folder / name for name in names}
        stage.launch(stage.socket.getsockname(), names, paths)

    def play(self, task: str, until: Callable[[], object]) -> None:
        for _ in self.stage.patience(task, self._progress):
            if arrival := self.stage.listen():
                self._source = arrival[1]
                self._take(arrival[0])
            self._send_replies()
            if time.monotonic() > self._acked_at + _ACK_DELAY:
                self._acked_at = time.monotonic()
                for receiver in self.receivers:
                    if not (receiver.stream and receiver.stream.outcome is Outcome.CLOSED):
                        receiver.acknowledge()
            if until():
                return

    def linger(self, seconds: float, task: str) -> None:
        """Give the sender time to do what it must not."""
        end = time.monotonic() + min(seconds, self.stage.timeout / 2)
        self.play(task, lambda: time.monotonic() > end)

    def _progress(self) -> object:
        return [receiver.stream and receiver.stream.next for receiver in self.receivers]

    def _reply(self, datagram: bytes) -> None:
        self._replies.append((time.monotonic() + self.delay, datagram))
        self._send_replies()

    def _send_replies(self) -> None:
        while self._source and self._replies and self._replies[0][0] <= time.monotonic():
            self.stage.socket.sendto(self._replies.popleft()[1], self._source)

    def _open_streams(self) -> list[tuple[str, Stream]]:
        streams = ((receiver.name, receiver.stream) for receiver in self.receivers)
        return [(name, it) for name, it in streams if it and it.outcome is Outcome.OPEN]

    def _take(self, frame: bytes) -> None:
        with within(f"a frame of {len(frame)} bytes that begins {frame[:6].hex()}"):
            kind, fields = _parse(frame)
        with within(_frame_name(kind, fields)):
            features = (each.stream.features for each in self.receivers if each.stream)
            agreed = kind in DOWNLINK or any(it & _ALLOWED_BY.get(kind, 0) for it in features)
            require(agreed, f"it sent a {kind.name}, which no receiver had accepted")
            if kind is ExtendedKind.RETURN_ACK:
                self._judge_return_ack(fields)
                return
            number = self._authenticate(frame, kind, fields)
            if number < self.highest:
                return  # Overtaken, so it cannot be judged by what came before. It is lost.
            self.highest = number
            if kind is Kind.HELLO and is_marked(self.session):
                fit = len(fields.extension) >= 2 and len(frame) >= JOIN_SIZE
                require(fit, "a marked HELLO has no offer, or is shorter than an extended JOIN")
            asked = self._judge(kind, fields)
        data = fields if isinstance(fields, Carrier) else None
        jammed = isinstance(data, Data) and set(map(flow_of, data.packets)) == {self.jammed}
        if jammed and next(self._jamming):
            return
        for receiver in self.receivers:
            heard = receiver.overhear(number, data)
            if heard and (receiver in asked or len(receiver.pending) >= self.ack_every):
                receiver.acknowledge()

    def _authenticate(self, frame: bytes, kind: Kind | ExtendedKind, fields: Fields) -> int:
        number: int = fields.number
        if kind in (Kind.HELLO, Kind.WELCOME):
            if not self.session:
                self.session = fields.session
                self._seal = FrameSeal(frame_key(self.stage.key, self.session))
            require(fields.session == self.session, "its `session` changed within a run")
        else:
            require(self.session, f"it sent a {kind.name} before any HELLO")
            number = nearest(number, self.highest, 32)
        require(number >= 0 and self._seal.verify(frame, number), "its tag is wrong")
        require(number not in self._numbers, "it used a transmission number (a nonce) twice")
        require(len(self._numbers) < self.most_frames, f"it sent over {self.most_frames} frames")
        self._numbers.add(number)
        return number

    def _judge(self, kind: Kind | ExtendedKind, fields: Fields) -> list[PlayedReceiver]:
        """Return the receivers that the frame asks for an ACK."""
        if kind is Kind.HELLO:
            return [receiver for receiver in self.receivers if receiver.take_hello(fields)]
        if kind is Kind.WELCOME:
            named = [each for each in self.receivers if each.hellos and each.flow == fields.flow]
            require(named, "it welcomed a flow that it had not invited")
            named[0].take_welcome(fields)
            return named
        if kind is Kind.CLOSE:
            return [each for each in self.receivers if self._closes(each, fields.flows)]
        if kind is ExtendedKind.POLL:
            return [each for each in self.receivers if fields.flows >> each.flow & 1]
        if kind is ExtendedKind.REPAIR:
            self._judge_repair(fields)
            return []
        if kind is ExtendedKind.SHARED:
            self._judge_shared(fields)
            return []
        if kind is Kind.DATA:
            self._judge_data(fields)
        else:
            self._judge_prune(fields)
        return self.receivers if fields.ack_now else []

    @staticmethod
    def _closes(receiver: PlayedReceiver, flows: int) -> bool:
        if not (receiver.stream and flows >> receiver.flow & 1):
            return False
        ended = receiver.stream.outcome is not Outcome.OPEN
        require(ended, f"it sent CLOSE to {receiver.name}, which no valid ACK had ended")
        receiver.stream.outcome = Outcome.CLOSED
        return True

    def _judge_data(self, data: Data) -> None:
        for packet in data.packets:
            dead = any(stretch.declares_dead(packet) for stretch in self._dead[flow_of(packet)])
            require(not dead, "it sent a packet that it had declared dead")
            owners = [each for each in self.receivers if each.flow == flow_of(packet)]
            require(any(each.stream for each in owners), "it sent DATA of a flow with no WELCOME")
        if len(data.packets) == 1:
            digest = hash(data.payload.rstrip(b"\0"))
            same = self._payloads.setdefault(data.packets[0], digest) == digest
            require(same, "it sent other bytes under the same packet id")
        else:
            self.sums += 1
        for name, stream in self._open_streams():
            _check_agreed(data, stream.welcome)
            if (
                len(data.packets) == 1
                and stream.features & Feature.REPAIR
                and stream.lacks(data.packets[0])
            ):
                self._repairable[data.packets[0]] = data.payload
            for packet in filter(stream.lacks, data.packets):
                sequence = stream.sequence(packet) or 0
                require(sequence < stream.limit, f"it sent {name} a packet past `next + room`")
                usable = data.keep or stream.known.keys() >= set(data.packets) - {packet}
                require(usable, f"a sum relies on a packet that {name} did not report")

    def _judge_repair(self, repair: Repair) -> None:
        self.repairs += 1
        for name, stream in self._open_streams():
            if (first := stream.sequence(repair.first)) is not None:
                fits = first + repair.last < stream.limit
                require(fits, f"it sent {name} a repair that reaches `next + room`")
                fits = len(repair.payload) <= stream.welcome.packet_size
                require(fits, "a repair is longer than `packet_size`")
                ids = (packet_id(stream.welcome.flow, first + at) for at in range(repair.last + 1))
                if all(window := [self._repairable.get(packet, b"") for packet in ids]):
                    total = Window(window).sum(self.highest, binary=False)
                    same = total.rstrip(b"\0") == repair.payload.rstrip(b"\0")
                    require(same, "a repair is not the sum of its window")

    def _judge_shared(self, shared: Shared) -> None:
        for _, stream in self._open_streams():
            fits = len(shared.payload) <= stream.welcome.packet_size - SHARED_SHORTFALL
            require(fits, "its payload is longer than a parcel's packet")
        packets = self._parcels[shared.parcel]
        if shared.position != SUM_INDEX:
            same = packets.setdefault(shared.position, shared.payload) == shared.payload
            require(same, f"it sent other bytes as packet {shared.position}")
            return
        self.shared_sums += 1
        if all(block := [packets.get(at, b"") for at in range(shared.packets)]):
            total = Window(block).sum(self.highest, binary=True)
            same = total.rstrip(b"\0") == shared.payload.rstrip(b"\0")
            require(same, "it is not the sum of the packets that its number selects")

    def _judge_return_ack(self, wrapper: Fields) -> None:
        ways = [it.way_back for it in self.receivers if it.flow == wrapper.flow and it.way_back]
        require(ways, "that flow has no way back")
        ways[0].take_ack(wrapper.frame)

    def _judge_prune(self, prune: Fields) -> None:
        self.prune_lists += bool(prune.ranges)
        for listed in prune.ranges:
            live = frames.bitmap_value(listed.live)
            stretch = LiveRange(listed.first, listed.dead_before, listed.span, live)
            self._dead[flow_of(listed.first)].append(stretch)
            for name, stream in self._open_streams():
                if stream.welcome.flow == flow_of(listed.first) and self._current(stream):
                    needed = stream.needs(stretch)
                    require(needed is None, f"it pruned packet {needed}, which {name} still needs")

    def _current(self, stream: Stream) -> bool:
        return any(each.stream is stream and each.in_session for each in self.receivers)


def _parse(frame: bytes) -> tuple[Kind | ExtendedKind, Fields]:
    if frame and frame[0] == Kind.DATA:
        return Kind.DATA, parse_data(frame)
    if frame and frame[0] in NUMBERED:
        return ExtendedKind(frame[0]), parse_numbered(frame)
    if frame and frame[0] == ExtendedKind.RETURN_ACK:
        return extension.parse(frame)
    return frames.parse(frame)


def _frame_name(kind: Kind | ExtendedKind, fields: Fields) -> str:
    """With the numbers that `dissect` shows."""
    if kind not in DOWNLINK and kind not in NUMBERED:
        return f"{kind.name} of flow {fields.flow}" if "flow" in fields else kind.name
    name = f"{kind.name} #{fields.number & LOW_32}"
    if isinstance(fields, Data):
        return f"{name} ({' + '.join(map(packet_name, fields.packets))})"
    return f"{name} (parcel {fields.parcel})" if isinstance(fields, Shared) else name


def _check_agreed(data: Data, welcome: Fields) -> None:
    longest = welcome.packet_size
    if len(data.packets) > 1:
        longest += packing_overhead(welcome.field, longest)
        require(len(data.packets) <= welcome.max_terms, "a sum has more terms than `max_terms`")
        fits = data.width == COEFFICIENT_WIDTH[welcome.field]
        require(fits and max(data.coefficients) < welcome.field, "a sum is not over `field`")
    require(len(data.payload) <= longest, "a payload is longer than `packet_size` allows")
