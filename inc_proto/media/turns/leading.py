"""The sender's side of taking turns: gather a burst, key up, then leave the slots free."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

from inc_proto.errors import InputError, ProtocolError
from inc_proto.media.turns.air import GUARD, TAIL, Air, key_up_wait, slot_order, timers_for
from inc_proto.media.turns.duty_cycle import HOUR, DutyCycle, longest_carrier
from inc_proto.media.turns.rate_watch import RateWatch
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Layer, Medium
from inc_proto.wire import turns
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Fields, Kind
from inc_proto.wire.turns import GRAIN, TICK, WHOLE_DUTY, TurnKind

DEFAULT_TXDELAY, DEFAULT_BURST = 0.3, 30.0

_HANDSHAKE = (Kind.HELLO, Kind.WELCOME)
_NO_HURRY = (Kind.PRUNE, ExtendedKind.POLL, ExtendedKind.RETURN_ACK)
# Seconds that a burst waits for more: once it has data, and while it has only those frames.
_SETTLING, _GATHERING = 0.02, 0.3
_ECHO = 0.15  # Both modems' delay in passing on a frame.
_FIRST_ECHO = 1.15  # Dire Wolf takes up to a second to notice a new client.
_SLOT_SIZE = 116  # Bytes for a JOIN, or for an ACK and a short frame, with the turn headers.
_LONGEST_ANSWER = 3800  # Bytes. It fits a small modem's buffer.
_SPARE = 8  # Grains for whoever last wanted half as many, so that its next reply need not ask.
_MOST_FRAMES = 100  # In one key-up: Dire Wolf queues no more of those that look like APRS.
_LEAST_FRAMES = 2
_STUFFING = 1.03  # Twice that of random bytes. A burst that still runs over is sent in two.
_PAUSES_AN_HOUR = 40  # Under a duty cycle. Fewer make longer bursts, and slower feedback.
_LEAST_KEEP_ALIVE, _IDLE_ROUNDS = 30.0, 15  # An idle link is polled once in the time of so many.
_HEAD_START_SLOTS = 24


@dataclass(frozen=True)
class TurnSettings:
    rate: float
    txdelay: float = DEFAULT_TXDELAY
    duty_cycle: float = 1.0
    longest_burst: float = DEFAULT_BURST
    modem_buffer: int = 1 << 16  # Bytes that one key-up may hold.


class _Turn(NamedTuple):
    number: int
    order: list[int]
    slots_at: float
    airtime: float  # Of its frames alone.


class Leading(Layer):
    """Each batch that it hands down is one key-up."""

    def __init__(self, below: Medium, settings: TurnSettings) -> None:
        super().__init__(below)
        overhead, mtu = below.capabilities.overhead, below.capabilities.frame_size
        self._air = air = Air(settings.rate, settings.txdelay, overhead, _SLOT_SIZE + 2 * overhead)
        self._settings, self._mtu = settings, mtu
        self._longest = self._longest_burst()
        self._duty = DutyCycle()
        self._duty.limit(settings.duty_cycle, self._longest)
        self._watch = RateWatch(settings.rate)
        self.capabilities.frame_size -= turns.header_size(TurnKind.TURN)
        self.capabilities.overhead += turns.header_size(TurnKind.TURN)
        self.capabilities.frame_time = air.seconds(mtu + overhead)
        self.capabilities.turnaround, self.capabilities.takes_turns = settings.txdelay, True
        self._room = _LEAST_FRAMES
        while self._burst_time(self._room + 1) <= self._longest:
            self._room += 1
        self._receivers = 1
        self._set_timers()
        self._gathered: list[bytes] = []
        self._asked = 0
        self._gathered_at = self._gathered_by = NEVER
        self._key_ups: deque[tuple[float, list[bytes]]] = deque()  # With the time of each.
        self._free_at = -NEVER
        self._turns: deque[_Turn] = deque(maxlen=16)
        self._timed: _Turn | None = None
        self._wanted: dict[int, int] = {}  # By flow, the longest waiting first.
        self._talker: int | None = None

    def room(self, now: float) -> int:
        self._duty.start(now)
        if now < self.ready_at():
            return 0
        size = sum(len(frame) + self.capabilities.overhead for frame in self._gathered)
        return max(self._room - math.ceil(size / (self._mtu + self._air.overhead)), 0)

    def ready_at(self) -> float:
        """Not while a burst waits for the duty cycle, or every timer would add to it."""
        if self._gathered and self._gathered_by == -NEVER:
            return NEVER
        return max(self._free_at, self._duty.affordable_at(self._air.slot_time()))

    def ask(self, flows: int) -> int:
        flows &= ~self._asked
        self._asked |= flows
        if flows.bit_length() > self._receivers:
            self._receivers = flows.bit_length()
            self._set_timers()
        return flows

    def waiting(self) -> int:
        return sum(1 << flow for flow in self._wanted)

    def send(self, batches: list[Batch], now: float) -> None:
        self._duty.start(now)
        if frames := [frame for batch in batches for frame in batch.frames]:
            self._gather(frames, now)
        if self._gathered and now >= self._gathered_by:
            self._gathered_by = -NEVER
            if now >= self._burst_due():
                self._begin_turn(now)
        leaving = []
        if self._key_ups and self._key_ups[0][0] <= now:
            leaving.append(Batch(self._key_ups.popleft()[1]))
        self.below.send(leaving, now)

    def deadline(self) -> float:
        due = self._key_ups[0][0] if self._key_ups else NEVER
        if self._gathered:
            due = min(due, self._burst_due() if self._gathered_by == -NEVER else self._gathered_by)
        return min(due, self.below.deadline())

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        frames, source = self.below.receive(frames, source, now)
        answers = []
        for frame in frames:
            try:
                kind, fields = turns.parse(frame)
            except ProtocolError:
                continue  # Another station's traffic.
            if kind is TurnKind.ANSWER and self._take_answer(fields, frame, now) and fields.frame:
                answers.append(fields.frame)
        return answers, source

    def advice(self, heard: Address) -> str:
        return f"; {self._watch.finding}" if self._watch.finding else self.below.advice(heard)

    def _longest_burst(self) -> float:
        settings, least = self._settings, self._burst_time(_LEAST_FRAMES)
        two_frames = f"two frames of {self._mtu} bytes take {least:.1f} s; lower --mtu, or raise"
        if least > settings.longest_burst:
            raise InputError(f"{two_frames} --longest-burst")
        if least > longest_carrier(settings.duty_cycle):
            raise InputError(f"{two_frames} --duty-cycle")
        usual = settings.duty_cycle * HOUR / _PAUSES_AN_HOUR if settings.duty_cycle < 1 else NEVER
        usual = max(usual, self._burst_time(2 * _LEAST_FRAMES))
        return min(settings.longest_burst, usual, longest_carrier(settings.duty_cycle))

    def _burst_time(self, frames: int) -> float:
        air = self._air
        held = max(self._settings.modem_buffer // (self._mtu + air.overhead), 1)
        key_ups = math.ceil(frames / min(held, _MOST_FRAMES))
        size = frames * (self._mtu + air.overhead + 1) * _STUFFING
        return key_ups * (air.txdelay + TAIL) + air.seconds(size)

    def _set_timers(self) -> None:
        slot, fill = self._air.slot_time(), min(self._duty.fill, 1.0)
        round_time = (1 + self._receivers) * slot
        keep_alive = max(_LEAST_KEEP_ALIVE, _IDLE_ROUNDS * round_time, 2 * slot / fill)
        pause = self._longest / fill if self._settings.duty_cycle < 1 else 0.0
        self._gap = min(math.ceil(keep_alive + pause + round_time), 0xFFFF)
        self.capabilities.timers = replace(
            timers_for(self._gap, slot),
            keep_alive=keep_alive,
            head_start=_HEAD_START_SLOTS * slot / fill,
        )

    def _gather(self, frames: list[bytes], now: float) -> None:
        """The application may be about to write, and a turn for a poll alone would hold it up."""
        self._gathered += frames
        self._gathered_at = min(self._gathered_at, now)
        self._gathered_by = self._gathered_at + _GATHERING
        if frames[-1][0] == Kind.CLOSE or not self.room(now):
            self._gathered_by = now
        elif any(frame[0] not in _NO_HURRY for frame in self._gathered):
            self._gathered_by = min(self._gathered_by, now + _SETTLING)

    def _burst_due(self) -> float:
        return max(self._free_at, self._duty.affordable_at(self._cost(self._split())))

    def _cost(self, key_ups: list[list[bytes]]) -> float:
        """At least a receiver's longest slot, so that its duty cycle lets it answer too."""
        slot = self._air.slot_time(self._last_slot()[1])
        return min(max(sum(map(self._air.carrier_time, key_ups)), slot), self._longest)

    def _split(self) -> list[list[bytes]]:
        """As many frames as one burst holds, with blank headers, in key-ups that the modem does."""
        air, key_ups, seconds, size = self._air, list[list[bytes]](), 0.0, 0
        for frame in self._gathered:
            whole = bytes(turns.header_size(_kind_for(frame))) + frame
            size += len(whole) + air.overhead
            seconds += air.frame_time(whole) + air.seconds(1)  # The header may be stuffed too.
            if full := (
                not key_ups
                or size > self._settings.modem_buffer
                or len(key_ups[-1]) == _MOST_FRAMES
            ):
                size, seconds = len(whole) + air.overhead, seconds + air.txdelay + TAIL
            if key_ups and seconds > self._longest:
                break
            key_ups += [[]] * full
            key_ups[-1].append(whole)
        return key_ups

    def _last_slot(self) -> tuple[int, int]:
        """Whose it is, and by how much it is longer. Unused, it delays nobody."""
        air = self._air
        most = min((self._longest - air.slot_time()) * air.rate / 8, _LONGEST_ANSWER)
        spare = {} if self._talker is None else {self._talker: _SPARE}
        for flow, wanted in (*self._wanted.items(), *spare.items()):
            if self._asked >> flow & 1:
                return flow, min(max(wanted, spare.get(flow, 0)), int(most / GRAIN))
        return max(self._asked.bit_length() - 1, 0), 0

    def _begin_turn(self, now: float) -> None:
        air, key_ups = self._air, self._split()
        self._duty.spend(self._cost(key_ups), now)
        count = sum(map(len, key_ups))
        frames, self._gathered = self._gathered[:count], self._gathered[count:]
        asked = 0 if self._gathered else self._asked  # A report must cover all that was made.
        last, extra = self._last_slot()
        number = (self._turns[-1].number + 1) % 256 if self._turns else 0
        fields = {"turn": number, "asked": asked, "last": last, "extra": extra, **self._link()}
        left, airtime, planned = 0.0, 0.0, list[tuple[float, list[bytes]]]()
        for key_up in reversed(key_ups):
            left, whole = left + TAIL + GUARD, list[bytes]()
            for frame in (frames.pop() for _ in key_up):
                header = {**fields, "left": round(left / TICK)}
                whole.insert(0, turns.build(_kind_for(frame), **header, frame=frame))
                left, airtime = (each + air.frame_time(whole[0]) for each in (left, airtime))
            left += air.txdelay + key_up_wait(sum(map(len, whole)))
            planned.insert(0, (left, whole))
        self._key_ups += ((now + left - before, whole) for before, whole in planned)
        turn = _Turn(number, slot_order(asked, last), now + left, airtime)
        self._turns.append(turn)
        self._free_at = turn.slots_at
        if asked:
            self._free_at += (len(turn.order) - 1) * air.slot_time() + air.slot_time(extra)
            self._free_at += _ECHO if len(self._turns) > 1 else _FIRST_ECHO
            if last in self._wanted:  # It goes to the back, as its answer may be lost.
                self._wanted[last] = self._wanted.pop(last)
        self._asked ^= asked
        self._gathered_at = NEVER

    def _link(self) -> dict[str, int]:
        air = self._air
        return {
            "rate": round(air.rate),
            "txdelay": round(air.txdelay / TICK),
            "slot": air.slot_size,
            "duty": int(self._settings.duty_cycle * WHOLE_DUTY + 1e-6),
            "burst": math.ceil(self._longest / TICK),
            "gap": self._gap,
        }

    def _take_answer(self, answer: Fields, frame: bytes, now: float) -> bool:
        """False unless it answers the latest burst: a report is taken to cover all before it."""
        turn = next((each for each in self._turns if each.number == answer.turn), None)
        if turn is None or answer.flow not in turn.order:
            return False
        air, rank = self._air, turn.order.index(answer.flow)
        if turn is not self._timed:
            self._timed, own_time = turn, air.frame_time(frame)
            expected = turn.slots_at + rank * air.slot_time() + air.txdelay + own_time
            self._watch.note(turn.airtime + own_time, now - expected)
        if turn is not self._turns[-1] or self._key_ups or self._gathered:
            return False
        if 2 * answer.wanted >= _SPARE:
            self._talker = answer.flow
        if answer.wanted:
            self._wanted[answer.flow] = answer.wanted
        else:
            self._wanted.pop(answer.flow, None)
        later_slots = len(turn.order) - 1 - rank
        left = min(answer.left * TICK, self._longest)
        ends_at = now + left + TAIL + later_slots * air.slot_time()
        self._free_at = max(self._free_at, ends_at) if later_slots else ends_at
        return True


def _kind_for(frame: bytes) -> TurnKind:
    return TurnKind.CALL if frame[0] in _HANDSHAKE else TurnKind.TURN
