"""The sender's state machine for one broadcast: its frames at a steady pace, between beacons."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from inc_proto.errors import InputError
from inc_proto.limits import MAX_PARCEL_BYTES, MAX_PARCEL_PACKETS
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.one_way.provision import RISK, copies_for
from inc_proto.protocol.sending.flows.blocks import Block
from inc_proto.protocol.sending.flows.shared import Parcel
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire.broadcast import BLOCK_OVERHEAD, Beacon, Flag, SigningKeys, wrapper
from inc_proto.wire.cleartext import ClearKey
from inc_proto.wire.extension import LEAST_BROADCAST_PACKET, SHARED_OVERHEAD
from inc_proto.wire.keys import Key

# A listener that starts late waits for a beacon. One is due after so many seconds, but on a slow
# link only when so many other frames have gone for each of its own; and on a fast one, by count.
_BEACON_EVERY, _FRAMES_PER_BEACON, _MOST_FRAMES_BETWEEN = 0.25, 24, 512
_COPIES_EVERY = 0.02  # Seconds between the first beacons, and the last: no burst takes them all.
# A listener that lost too much needs the ending most. It gets so many, if a second holds them.
_CHEAP_ENDINGS = 16
_AT_ONCE = 64  # Frames in one step.


class Broadcaster:
    """`entropy` is secret and new. `epoch` is the seconds since 1970 at which `now` was 0."""

    def __init__(
        self,
        settings: SenderSettings,
        medium: Medium,
        key: Key,
        entropy: bytes,
        now: float,
        *,
        epoch: float,
        loss: float,
        flags: int = 0,
    ) -> None:
        self._frame_size = medium.capabilities.frame_size
        self.packet_size = self._frame_size - SHARED_OVERHEAD
        if self.packet_size < LEAST_BROADCAST_PACKET:
            least = LEAST_BROADCAST_PACKET + SHARED_OVERHEAD
            raise InputError(f"--one-way needs frames of {least} bytes, not {self._frame_size}")
        if medium.capabilities.cleartext:
            key, entropy = key.for_cleartext(), ClearKey(entropy)
        self.keys, self.loss = SigningKeys(entropy), loss
        settings = replace(settings, frame_size=self._frame_size)
        self.out = Transmitter(settings, medium, self.keys.key_for("frame"), now)
        self.out.pacer.rate = settings.rate and settings.rate / 8
        self.out.statistics.packet_size = self.packet_size
        self.schedule: deque[Parcel] = deque()  # One entry for each frame that is to go.
        self.blocks = 0  # How many have been sealed.
        self._wrappers = [wrapper(key, name, self.keys.signer) for name in settings.names]
        self._epoch, self._flags, self._time = epoch, flags, 0
        self._beacon: deque[bytes] = deque()  # Its frames that have yet to go.
        self._beacon_at, self._beacon_frames, self._frames_since = -NEVER, 1, 0
        self._openings_left = copies_for(loss, RISK / 10)
        cheap = min(_CHEAP_ENDINGS, int(1 / max(self.out.frame_time, _COPIES_EVERY)))
        self._endings_left = max(self._openings_left, cheap)

    @property
    def block_size(self) -> int:
        """The most bytes that `seal` takes."""
        packets = min(MAX_PARCEL_PACKETS, MAX_PARCEL_BYTES // self.packet_size)
        return packets * self.packet_size - BLOCK_OVERHEAD

    @property
    def finished(self) -> bool:
        return not (self._endings_left or self._beacon)

    def seal(self, plaintext: bytes) -> tuple[int, bytes]:
        """The next block's index and content. Beacons count it from now on."""
        self.blocks += 1
        return self.blocks - 1, self.keys.seal_block(self.blocks - 1, plaintext)

    def parcel(self, index: int, content: bytes, sent: int = 0) -> Parcel:
        size = self.packet_size
        packets = [content[at : at + size] for at in range(0, len(content), size)]
        parcel = Parcel(index, packets, RISK)
        parcel.sent = sent
        return parcel

    def end(self) -> None:
        """Say so now; whatever has not gone yet never will."""
        self.schedule.clear()
        self._flags |= Flag.ENDED

    def receive(self, frames: list[bytes], source: Address, now: float) -> None:
        """Nothing that is heard concerns it."""

    def poll(self, now: float) -> list[Batch]:
        out = self.out
        out.channel.refresh(now)
        if not self._beacon and now >= self._beacon_due() and out.allowance(now):
            self._make_beacon(now)
        if self._beacon and out.allowance(now):  # Alone, so that no capture shows it in a batch.
            out.send_unnumbered(self._beacon.popleft())
        elif not self._beacon and not self._flags & Flag.ENDED:
            self._fill(out.allowance(now, _AT_ONCE), now)
        batches = out.take_batches(False, now)
        out.in_flight.take_verdicts(out.in_flight.next, 0)  # No report will come.
        for record in (out.departures, out.channel):
            record.forget_below(out.in_flight.next)
        return batches

    def deadline(self) -> float:
        frames_due = NEVER if self._flags & Flag.ENDED else self._frames_due()
        return self.out.ready_at(
            0.0 if self._beacon else max(min(self._beacon_due(), frames_due), 0)
        )

    def _frames_due(self) -> float:
        return 0.0 if self.schedule else NEVER

    def _position(self) -> int:
        return self.blocks

    def _fill(self, count: int, now: float) -> None:
        self._send([self.schedule.popleft() for _ in range(min(count, len(self.schedule)))], now)

    def _send(self, turns: Sequence[Block], now: float) -> None:
        """One frame of each."""
        bodies = []
        for number, block in enumerate(turns, self.out.in_flight.next):
            bodies.append(block.frame(number))
            block.sent += 1
            self.out.statistics.operations[block.operation] += 1
        if bodies:
            self.out.send(bodies, now, [None] * len(bodies))
            self._frames_since += len(bodies)

    def _beacon_due(self) -> float:
        if self._flags & Flag.ENDED:
            spacing = 0.0 if self.out.takes_turns else _COPIES_EVERY  # One key-up for all.
            return self._beacon_at + spacing if self._endings_left else NEVER
        if self._frames_since >= _MOST_FRAMES_BETWEEN:
            return self._beacon_at
        if self._frames_since >= _FRAMES_PER_BEACON * self._beacon_frames:
            return self._beacon_at + (_COPIES_EVERY if self._openings_left > 0 else _BEACON_EVERY)
        airtime = _FRAMES_PER_BEACON * self._beacon_frames * self.out.frame_time
        return self._beacon_at + max(self.out.timers.keep_alive, airtime)

    def _make_beacon(self, now: float) -> None:
        self._time = max(int(1e6 * (self._epoch + now)), self._time + 1)  # It is a nonce too.
        patience = min(ceil(self.out.timers.least_timeout), 0xFFFF)
        link = self._flags, patience, self.packet_size
        beacon = Beacon(
            self.keys.signer, self._time, self.out.in_flight.next, *link, self._position()
        )
        self._beacon += beacon.build(self.keys.secret, self._wrappers, self._frame_size)
        self._beacon_at, self._beacon_frames, self._frames_since = now, len(self._beacon), 0
        self._openings_left -= 1
        self._endings_left -= bool(self._flags & Flag.ENDED)
