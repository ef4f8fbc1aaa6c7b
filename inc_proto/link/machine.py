"""The link shim's state machine: a slotted broadcast erasure channel between UDP ports."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from random import Random

from inc_proto.channel.model import Channel
from inc_proto.channel.sampling import Slots
from inc_proto.coding.packets import nearest
from inc_proto.errors import InputError, ProtocolError
from inc_proto.limits import ETHERNET_HEADER, IPV4_HEADERS, MAX_MTU, MAX_RATE, MIN_RADIO_RATE
from inc_proto.link.outages import OutageWatch
from inc_proto.link.radio import SENDER, Radio
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.settings import check_rate
from inc_proto.protocol.statistics import LinkStatistics
from inc_proto.wire import frames, turns
from inc_proto.wire.agreement import is_marked
from inc_proto.wire.announcements import build_channel
from inc_proto.wire.data import (
    DATA_KIND,
    LOW_32,
    PLAIN_OVERHEAD,
    PLAIN_START,
    SLOT_HEADER,
    SLOT_KIND,
    parse_data,
)
from inc_proto.wire.extension import NUMBERED, ExtendedKind, parse_numbered
from inc_proto.wire.frames import DOWNLINK, UPLINK, Kind

MAX_DELAY = 10.0
_FRAME_OVERHEAD = IPV4_HEADERS + ETHERNET_HEADER
_MAX_HELD_BYTES = 64 << 20
_QUEUE_SECONDS, _QUEUE_FRAMES = 0.05, 32  # The queue before a rate limit holds the larger.
REPLIES = UPLINK | {ExtendedKind.RETURN}
_DOWNLINK = DOWNLINK | NUMBERED | {ExtendedKind.RETURN_ACK, ExtendedKind.BEACON}
_SENDER_QUIET = 1.0  # After so long, another address may take the sender's place.


@dataclass(frozen=True)
class LinkSettings:
    """Delay, jitter, duplication and corruption apply in both directions."""

    seed: int = 0
    rate: float | None = None  # Bits per second.
    delay: float = 0.0  # Seconds, one way.
    jitter: float = 0.0  # Up to so many more seconds, which reorders frames.
    duplication: float = 0.0
    corruption: float = 0.0
    ack_loss: float = 0.0
    announce: bool = True
    first_slot: int = 0
    half_duplex: float | None = None  # The turnaround in seconds, if all share one radio channel.
    persistence: float = 0.25  # Its stations' chance to key up at each try; KISS's default.

    def __post_init__(self) -> None:
        if self.half_duplex is None:
            check_rate(self.rate)
        elif not 0 <= self.half_duplex <= MAX_DELAY:
            raise InputError(f"the turnaround must be 0 to {MAX_DELAY:g} seconds, such as 300ms")
        elif not MIN_RADIO_RATE <= (self.rate or 0) <= MAX_RATE:
            raise InputError(
                f"a half-duplex link needs a rate, of {MIN_RADIO_RATE} to 1000G bits per second"
            )
        if not 0 < self.persistence <= 1:
            raise InputError("the persistence must be above 0, and at most 1")
        for name in ("delay", "jitter"):
            if not 0 <= getattr(self, name) <= MAX_DELAY:
                raise InputError(f"the {name} must be 0 to {MAX_DELAY:g} seconds, such as 300ms")
        for name in ("duplication", "corruption", "ack_loss"):
            if not isinstance(chance := getattr(self, name), int | float) or not 0 <= chance <= 1:
                raise InputError(f"{name.replace('_', ' ')} must be a probability, from 0 to 1")


class LinkMachine:
    """Slots advance with frames, not with the clock, so that counts do not depend on CPU speed."""

    def __init__(
        self,
        receivers: Mapping[str, Address],
        channel: Channel,
        settings: LinkSettings,
        medium: Medium,
        is_local: Callable[[Address], bool] = lambda address: True,
    ) -> None:
        self._medium, self._is_local = medium, is_local
        self.statistics = LinkStatistics(heard=dict.fromkeys(receivers, 0))
        # Called with each frame that enters the medium, its source, and the time.
        self.tap: Callable[[bytes, Address, float], None] | None = None
        self._receivers = list(receivers.items())
        self._receiver_addresses = set(receivers.values())
        self._channel = channel
        self._settings = settings
        self._announces = settings.announce and channel.announced
        self._slots = Slots(channel, settings.seed)
        self._outages = OutageWatch(len(receivers), settings.rate) if channel.has_memory else None
        self._random = Random(settings.seed)
        self._lead = max(4, min(512, medium.capabilities.buffer))  # Slots announced ahead.
        self._slot = self._announced_to = settings.first_slot
        self._coming: deque[tuple[int, tuple[int, ...]]] = deque()
        self._sender: Address = None
        self._sender_heard_at = self._busy_until = -NEVER
        self._frame_time = 0.0
        self._owes_table = self._owes_slots = self._stamping = self._extended = False
        self._is_instant = not any(
            (
                settings.rate,
                settings.delay,
                settings.jitter,
                settings.duplication,
                settings.corruption,
            )
        )
        self._ready: defaultdict[Address, list[bytes]] = defaultdict(list)
        self._held: list[tuple[float, int, bytes, Address]] = []
        self._held_bytes = 0
        self._order = count()
        self.radio: Radio | None = None
        if settings.half_duplex is not None:
            access = settings.half_duplex, settings.persistence, settings.seed
            self.radio = Radio(len(receivers), *access, self.statistics)
            self._stations = {at: number for number, at in enumerate(receivers.values(), 1)}

    def change(self, settings: LinkSettings) -> None:
        """Give it another rate or delay in mid-run."""
        self._settings, self._frame_time = settings, 0.0

    def receive(self, datagrams: list[bytes], source: Address, now: float) -> None:
        accept = self._uplink if source in self._receiver_addresses else self._downlink
        if self.radio:
            accept = partial(self._to_radio, self.radio)
        for datagram in datagrams:
            try:
                accept(datagram, source, now)
            except ProtocolError:
                self.statistics.dropped += 1

    def poll(self, now: float) -> list[Batch]:
        if not self._medium.room(now):
            return []
        if self.radio:
            self._from_radio(self.radio, now)
        while self._held and self._held[0][0] <= now:
            _, _, frame, address = heapq.heappop(self._held)
            self._held_bytes -= _cost(frame)
            self._ready[address].append(frame)
        uplink = [*self._ready.pop(self._sender, ()), *self._announcements(now)]
        outgoing = [Batch(ready, address) for address, ready in self._ready.items()]
        self._ready.clear()
        # One by one: in a capture, a batch of different receivers' frames could not be split.
        return outgoing + [Batch([frame], self._sender) for frame in uplink]

    def deadline(self) -> float:
        held = self._held[0][0] if self._held else NEVER
        due = min(held, self.radio.deadline() if self.radio else self._announcement_due())
        return max(due, self._medium.ready_at())

    def _to_radio(self, radio: Radio, frame: bytes, source: Address, now: float) -> None:
        """A radio announces no slots, so it takes no stamps."""
        station = self._stations.get(source, SENDER)
        in_turns = bool(frame) and frame[0] in turns.FRAMES and len(frame) <= MAX_MTU
        if station == SENDER:
            if not in_turns:
                _check_form(frame)
            self._admit_sender(source, now)
        elif not in_turns or self._sender is None:
            self._check_reply(frame)
            if len(frame) > MAX_MTU:
                raise ProtocolError("too long for the medium")
        assert self._settings.rate
        radio.send(station, frame, 8 * (len(frame) + _FRAME_OVERHEAD) / self._settings.rate, now)

    def _from_radio(self, radio: Radio, now: float) -> None:
        """What has left the air meets the same erasures and faults as on any link."""
        for station, frame, ended_at, collided in radio.poll(now):
            if station == SENDER:
                self._draw(1)
                self._broadcast(frame, 0, ended_at, ended_at, collided)
            else:
                self._reply(frame, self._receivers[station - 1][1], ended_at, collided)

    def _uplink(self, frame: bytes, source: Address, now: float) -> None:
        self._check_reply(frame)
        self._reply(frame, source, now)

    def _check_reply(self, frame: bytes) -> None:
        if not frame or frame[0] not in REPLIES or self._sender is None:
            raise ProtocolError("not a receiver's frame")

    def _reply(self, frame: bytes, source: Address, now: float, collided: bool = False) -> None:
        self.statistics.uplink_bytes += len(frame) + _FRAME_OVERHEAD
        if self.tap:
            self.tap(frame, source, now)
        if self._random.random() >= self._settings.ack_loss and not collided:
            self._deliver(frame, self._sender, now, now)

    def _admit_sender(self, source: Address, now: float) -> None:
        if source != self._sender and now < self._sender_heard_at + _SENDER_QUIET:
            raise ProtocolError("busy with another sender")
        self._sender, self._sender_heard_at = source, now

    def _downlink(self, frame: bytes, source: Address, now: float) -> None:
        slot, mode = None, 0
        if len(frame) >= SLOT_HEADER.size and frame[0] == SLOT_KIND:
            _, stamped, mode = SLOT_HEADER.unpack_from(frame)
            slot = stamped if stamped == self._slot else nearest(stamped, self._slot, 32)
            frame = frame[SLOT_HEADER.size :]
        is_plain = frame.startswith(PLAIN_START) and PLAIN_OVERHEAD < len(frame) <= MAX_MTU
        if not is_plain and (frame or slot is None):
            _check_form(frame)
        # Announcements are larger than what draws them, so they never leave this host.
        if slot is not None and not self._is_local(source):
            raise ProtocolError("a stamp from another host")
        self._admit_sender(source, now)
        self._stamping = slot is not None
        if not is_plain and frame and frame[0] == Kind.HELLO:
            self._extended = is_marked(frame[frames.SESSION_PLACE])
        if slot is None:
            self._owes_table |= frame[0] == Kind.HELLO and self._is_local(source)
            self._transmit(frame, self._slot, 0, now)
        elif not frame:
            self._owes_slots = True
            if self._slot <= slot <= self._announced_to:
                self._skip_to(slot)  # The frames for the slots before it never came.
            else:
                self._owes_table = True
        elif self._slot <= slot < self._announced_to:
            self._transmit(frame, slot, mode, now)
        else:
            # Just behind is a frame that crossed our table; else one of us has restarted.
            self._owes_table |= not 0 < self._slot - slot <= self._lead
            raise ProtocolError("a stamp for a slot that is not on offer")

    def _skip_to(self, slot: int) -> None:
        self._draw(slot - self._slot + 1)
        while self._slot < slot:
            self._coming.popleft()
            self._slot += 1
            self.statistics.skipped += 1
            self.statistics.airtime += 1

    def _transmit(self, frame: bytes, slot: int, mode: int, now: float) -> None:
        if slot != self._slot or not self._coming:
            self._skip_to(slot)
        quality, receptions = self._coming[0]
        if mode >= len(receptions):
            raise ProtocolError("no such mode")
        leaves_at = now
        if rate := self._settings.rate:
            size = len(frame) + _FRAME_OVERHEAD
            self._frame_time = max(self._frame_time, 8 * size / rate)
            if not self._stamping and self._busy_until - now > self._queue_seconds():
                self.statistics.overflowed += 1
                return
            airtime = self._channel.states[quality][mode].airtime
            leaves_at = self._busy_until = max(self._busy_until, now) + airtime * 8 * size / rate
        self._broadcast(frame, mode, leaves_at, now)

    def _broadcast(
        self, frame: bytes, mode: int, leaves_at: float, now: float, collided: bool = False
    ) -> None:
        """Use the next slot, and give the frame to those who hear it."""
        statistics, (quality, receptions) = self.statistics, self._coming.popleft()
        self._slot += 1
        statistics.transmissions += 1
        statistics.airtime += self._channel.states[quality][mode].airtime
        statistics.downlink_bytes += len(frame) + _FRAME_OVERHEAD
        if self.tap:
            self.tap(frame, self._sender, now)
        for index, (name, address) in enumerate(self._receivers):
            if receptions[mode] >> index & 1 and not collided:
                statistics.heard[name] += 1
                if self._is_instant:
                    self._ready[address].append(frame)
                else:
                    self._deliver(frame, address, leaves_at, now)
        if self._outages and (most := self._outages.note(frame[0], receptions[mode], now)):
            self._skip_outage(self._outages.cut_off, most)

    def _skip_outage(self, cut_off: int, most: int) -> None:
        """Skip up to so many slots, until one of these receivers would hear."""
        for _ in range(most):
            self._draw(1)
            if any(reception & cut_off for reception in self._coming[0][1]):
                break
            self._skip_to(self._slot + 1)
        self._owes_slots |= self._stamping

    def _deliver(self, frame: bytes, address: Address, leaves_at: float, now: float) -> None:
        settings, draw = self._settings, self._random.random
        for _ in range(2 if settings.duplication and draw() < settings.duplication else 1):
            copy = frame
            if settings.corruption and draw() < settings.corruption:
                damaged = bytearray(frame)
                damaged[self._random.randrange(len(frame))] ^= 1 << self._random.randrange(8)
                copy = bytes(damaged)
            due = leaves_at + settings.delay + (settings.jitter and settings.jitter * draw())
            if due <= now:
                self._ready[address].append(copy)
            elif self._held_bytes < _MAX_HELD_BYTES:
                self._held_bytes += _cost(copy)
                heapq.heappush(self._held, (due, next(self._order), copy, address))
            else:
                self.statistics.overflowed += 1

    def _draw(self, slots: int) -> None:
        if len(self._coming) < slots:
            self._coming += self._slots.draw(slots + self._lead)

    def _queue_seconds(self) -> float:
        return max(_QUEUE_SECONDS, _QUEUE_FRAMES * self._frame_time)

    def _slots_ahead(self) -> int:
        """Behind a rate limit, few: whatever is announced gets sent, and then stands in a queue."""
        rate = self._settings.rate
        return min(self._lead, max(8, int(rate * 0.005 / 12000))) if rate else self._lead

    def _announcement_due(self) -> float:
        if not self._stamping or 2 * (self._announced_to - self._slot) > self._slots_ahead():
            return NEVER
        return self._busy_until - self._slots_ahead() * self._frame_time

    def _announcements(self, now: float) -> list[bytes]:
        announcements = []
        if self._owes_table:
            announcements += [bytes([ExtendedKind.RELAYS])] * self._extended
            states = self._channel.states if self._announces else ()
            announcements.append(build_channel(self._slot, list(self.statistics.heard), states))
        if self._owes_table or now >= self._announcement_due():
            self._announced_to = max(self._announced_to, self._slot + self._slots_ahead())
        elif not self._owes_slots:
            return []
        self._owes_table = self._owes_slots = False
        ahead = max(self._announced_to - self._slot, 0)
        self._draw(ahead)
        qualities = bytes(quality * self._announces for quality, _ in islice(self._coming, ahead))
        slots = frames.build(Kind.QUALITY, slot=self._slot & LOW_32, qualities=qualities)
        return [*announcements, slots]


def _check_form(frame: bytes) -> None:
    if not frame or frame[0] not in _DOWNLINK or len(frame) > MAX_MTU:
        raise ProtocolError("not a sender's frame")
    if frame[0] in NUMBERED:
        parse_numbered(frame)
    elif frame[0] in DOWNLINK:
        (parse_data if frame[0] == DATA_KIND else frames.parse)(frame)


def _cost(frame: bytes) -> int:
    return len(frame) + 200  # The heap entry and the objects in it.
