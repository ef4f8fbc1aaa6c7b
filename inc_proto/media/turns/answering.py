"""A receiver's side of taking turns: learn the channel's timing, and speak only in its slot."""

import logging
import math
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.media.turns.air import GUARD, TAIL, Air, slot_order, timers_for
from inc_proto.media.turns.duty_cycle import DutyCycle
from inc_proto.notices import Notices
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Layer, Medium
from inc_proto.wire import turns
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Fields
from inc_proto.wire.turns import GRAIN, TICK, WHOLE_DUTY, TurnKind

_LATEST_START = 0.1  # Seconds into its slot. Later, it would rather be missed than collide.
# Frames of the reverse channel that are made ahead of a slot: one for so many bits per second.
_RATE_PER_HELD, _MOST_HELD = 1000, 8
_HEADER_SIZE = turns.header_size(TurnKind.ANSWER)

log = logging.getLogger("inc_proto.net")


class _Slot(NamedTuple):
    turn: int
    flow: int
    begins_at: float
    seconds: float
    to: Address


class Answering(Layer):
    """`txdelay` and `duty_cycle` are this station's own. The stricter of two holds."""

    def __init__(self, below: Medium, txdelay: float = 0.0, duty_cycle: float = 1.0) -> None:
        super().__init__(below)
        self.capabilities.takes_turns = True
        self._txdelay, self._share = txdelay, duty_cycle
        self._air: Air | None = None
        self._duty, self._notices = DutyCycle(), Notices(log)
        self._headers: dict[bytes, Fields] = {}  # Of the frames just heard, with when and whence.
        self._heard: tuple[float, Address] = 0.0, None
        self._slot: _Slot | None = None
        self._held: list[bytes] = []  # What the reverse channel has made, and no slot has held.
        self._is_open = False  # Whether the machine has been told of room in this slot.

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        frames, source = self.below.receive(frames, source, now)
        self._headers, self._heard = {}, (now, source)
        for frame in frames:
            try:
                kind, fields = turns.parse(frame)
            except ProtocolError:
                continue  # Another station's traffic.
            if kind is not TurnKind.ANSWER:
                self._headers[fields.frame] = fields
        return list(self._headers), source

    def answer_as(self, flow: int, frame: bytes) -> None:
        """A header has no tag, so it counts only once the frame behind it has proved authentic."""
        header, (now, source) = self._headers[frame], self._heard
        if "rate" in header:
            self._learn(header)
        self._slot = None
        if (air := self._air) and header.asked >> flow & 1:
            rank = slot_order(header.asked, header.last).index(flow)
            begins_at = now + header.left * TICK + rank * air.slot_time()
            seconds = air.slot_time(header.extra if flow == header.last else 0) - GUARD
            self._slot = _Slot(header.turn, flow, begins_at, seconds, source)

    def room(self, now: float) -> int:
        if not (self._air and self._slot and 0 <= now - self._slot.begins_at <= _LATEST_START):
            return 0
        self._is_open = True
        most = min(math.ceil(self._air.rate / _RATE_PER_HELD), _MOST_HELD)
        return 1 + max(most - len(self._held), 0)  # The first is for the ACK.

    def ready_at(self) -> float:
        return self._slot.begins_at if self._slot else NEVER

    def deadline(self) -> float:
        return min(self.ready_at(), self.below.deadline())

    def send(self, batches: list[Batch], now: float) -> None:
        self._duty.start(now)
        frames = [frame for batch in batches for frame in batch.frames]
        self._held += (frame for frame in frames if frame[0] == ExtendedKind.RETURN)
        leaving, slot = [], self._slot
        if slot and (self._is_open or now > slot.begins_at + _LATEST_START):
            self._slot, reports = None, [f for f in frames if f[0] != ExtendedKind.RETURN]
            if self._is_open and (answer := self._answer(slot, reports, now)):
                leaving.append(Batch(answer, slot.to))
        self._is_open = False
        self.below.send(leaving, now)

    def _learn(self, call: Fields) -> None:
        txdelay = call.txdelay * TICK
        self._air = air = Air(call.rate, txdelay, self.capabilities.overhead, call.slot)
        self._duty.limit(min(self._share, call.duty / WHOLE_DUTY), call.burst * TICK)
        self.capabilities.turnaround = max(txdelay, self._txdelay)
        self.capabilities.timers = timers_for(max(call.gap, 1), air.slot_time())
        if self._txdelay > txdelay + GUARD:
            needed = f"{1000 * self._txdelay:.0f}ms"
            self._notices.warn(f"answers overrun their slots; give the sender --txdelay {needed}")

    def _answer(self, slot: _Slot, reports: list[bytes], now: float) -> list[bytes]:
        """What fits the slot. A report that does not is dropped, as the next will be fresher."""
        air = self._air
        assert air is not None
        longer = self.capabilities.turnaround - air.txdelay
        seconds = min(slot.seconds, self._duty.credit(now) - longer) - air.txdelay - TAIL

        def frame_time(frame: bytes) -> float:
            return air.frame_time(bytes(_HEADER_SIZE) + frame) + air.seconds(1)

        if seconds < frame_time(bytes(turns.SHORTEST_FRAME)):
            return []
        waiting, fitting = reports + self._held, list[bytes]()
        while waiting and (seconds := seconds - frame_time(waiting[0])) >= 0:
            fitting.append(waiting.pop(0))
        if not waiting and not fitting:
            return []
        self._held = self._held[max(len(fitting) - len(reports), 0) :]
        # Frames of the reverse channel may be lost, or be followed by as many.
        lacking = sum(map(frame_time, waiting or fitting[len(reports) :])) * air.rate / 8
        wanted = min(math.ceil(lacking / GRAIN), 0xFF)
        fields = {"turn": slot.turn, "flow": slot.flow, "wanted": wanted}
        answer, left = list[bytes](), 0.0
        for frame in reversed(fitting or [b""]):
            ticks = round(left / TICK)
            answer.insert(0, turns.build(TurnKind.ANSWER, **fields, left=ticks, frame=frame))
            left += air.frame_time(answer[0])
        self._duty.spend(air.carrier_time(answer) + longer, now)
        return answer
