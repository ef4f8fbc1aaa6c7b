"""The emulated `link`, which hands out slots and tells the channel's state in each.

Until a link has announced itself, this layer changes nothing. A link holds no key, so the layer
belongs only where strangers cannot pose as one: on loopback.
"""

from collections.abc import Sequence

from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.protocol.machine import NEVER, Address, Backoff, Batch
from inc_proto.protocol.medium import Layer, Medium, Station
from inc_proto.wire import frames as wire
from inc_proto.wire.announcements import AnnouncedMode, states_for
from inc_proto.wire.data import stamp
from inc_proto.wire.extension import ALL_FEATURES, NO_FEATURES, ExtendedKind
from inc_proto.wire.frames import Fields, Kind

_ANNOUNCEMENTS = frozenset({Kind.CHANNEL, Kind.QUALITY, ExtendedKind.RELAYS})
_ASK_AFTER, _LONGEST_BACKOFF = 0.05, 0.5  # Seconds without a slot before asking for more.
_FEWEST_SLOTS = 8  # That a slow link announces at once.


class AnnouncingLink(Layer):
    _states: Sequence[Sequence[AnnouncedMode]] | None  # Of the table, once they are asked for.

    def __init__(self, below: Medium, link: Address) -> None:
        super().__init__(below)
        self._link = link
        self._forget_link()

    async def open(self, station: Station) -> None:
        self._forget_link()
        await super().open(station)

    def room(self, now: float) -> int:
        return min(self.below.room(now), self._available) if self._table else self.below.room(now)

    def ready_at(self) -> float:
        return NEVER if self._table and not self._available else self.below.ready_at()

    def deadline(self) -> float:
        return min(self._ask.due, self.below.deadline())

    def states(self, names: Sequence[str], now: float) -> Sequence[Sequence[AnnouncedMode]]:
        if self._states is None:
            self._states = states_for(self._table, names) if self._table else ()
        return self._states

    def state(self, ahead: int) -> int:
        return self._qualities[self._next - self._first + ahead]

    def send(self, batches: list[Batch], now: float) -> None:
        if self._table:
            batches = [self._stamped(batch, now) for batch in batches]
            if self._ask.fire(now):  # An announcement may have been lost.
                waited = (now - self._used_up_at) / _FEWEST_SLOTS
                self.capabilities.frame_time = max(self.capabilities.frame_time, waited)
                batches.append(Batch([stamp(self._next, 0, b"")]))
        self.below.send(batches, now)

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        frames, source = self.below.receive(frames, source, now)
        if source == self._link:
            frames = [frame for frame in frames if not self._is_announcement(frame, now)]
        return frames, source

    def advice(self, heard: Address) -> str:
        return ", and that any link lists it"

    @property
    def _available(self) -> int:
        return self._first + len(self._qualities) - self._next

    def _forget_link(self) -> None:
        self._table: Fields = None
        self._states = None
        self._ask = Backoff()
        self._relays = False
        self._first = self._next = 0
        self._qualities, self._used_up_at = b"", 0.0
        self.capabilities.features = ALL_FEATURES

    def _is_announcement(self, frame: bytes, now: float) -> bool:
        """Take it if so. A malformed one is left for the machine to count."""
        if not frame or frame[0] not in _ANNOUNCEMENTS:
            return False
        try:
            if frame[0] == ExtendedKind.RELAYS:
                self._relays = True
            elif frame[0] == Kind.CHANNEL:
                self._table, self._states = wire.parse(frame)[1], None
                self._first = self._next = self._table.slot
                self._qualities = b""
                self._await_slots(now)
            elif self._table:
                self._take_slots(wire.parse(frame)[1], now)
        except ProtocolError:
            return False
        # A link of release 0.1 relays no frame that it does not know.
        is_old = self._table and not self._relays
        self.capabilities.features = NO_FEATURES if is_old else ALL_FEATURES
        return True

    def _take_slots(self, announcement: Fields, now: float) -> None:
        first, qualities = nearest(announcement.slot, self._next, 32), announcement.qualities
        if max(qualities, default=0) >= max(len(self._table.states), 1):
            raise ProtocolError("a quality is not in the link's table")
        if first + len(qualities) > self._next + self._available:
            if not self._available:
                self.capabilities.frame_time = (now - self._used_up_at) / max(len(qualities), 1)
            self._first, self._qualities, self._next = first, qualities, max(self._next, first)
            self._ask.stop()

    def _stamped(self, batch: Batch, now: float) -> Batch:
        slots = range(self._next, self._next + len(batch.frames))
        self._next = slots.stop
        if not self._available:
            self._await_slots(now)
        modes = batch.modes or [0] * len(slots)
        return Batch(list(map(stamp, slots, modes, batch.frames)))

    def _await_slots(self, now: float) -> None:
        self._used_up_at = now
        self._ask.start(now + _ASK_AFTER, _ASK_AFTER, _LONGEST_BACKOFF)
