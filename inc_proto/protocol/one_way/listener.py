"""A listener's state machine: tune in to a broadcast that is new, and hand on its frames."""

from collections import deque
from dataclasses import dataclass, field, replace

from inc_proto.coding.packets import nearest
from inc_proto.errors import PeerRestartedError, PeerTimeoutError, ProtocolError, TransferError
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.receiving.feed_inbox import FeedInbox
from inc_proto.protocol.receiving.heard import HeardListener
from inc_proto.protocol.statistics import ReceiverStatistics
from inc_proto.wire.broadcast import Beacon, Flag, ReadingKeys, open_beacon
from inc_proto.wire.extension import NUMBERED, ExtendedKind, Feed, Numbered, Shared, parse_numbered
from inc_proto.wire.frames import SESSION_SIZE, Kind
from inc_proto.wire.keys import Key
from inc_proto.wire.sealing import FrameSeal

_EARLY_BYTES = 6 << 20  # Of frames that wait for a beacon, whoever sent them.
_UNREAD_BYTES = 32 << 20  # Of frames that wait for the disk. Any more are lost.
_FRAME_COST = 200  # Bytes that an object takes besides.
_REMEMBERED = 16
_BLOCKS_AHEAD = 16  # Of those that the latest beacon has counted.
_WINDOW = 1 << 14  # Numbers. It covers all the frames that can wait for a beacon.
_IN_WINDOW = (1 << _WINDOW) - 1


@dataclass
class Taken:
    """What a listener remembers, so that no recording is taken for a broadcast."""

    newest: int = 0  # The time of the latest beacon.
    finished: list[bytes] = field(default_factory=list)  # Signers, oldest first.

    def finish(self, signer: bytes) -> None:
        self.finished = [*self.finished, signer][-_REMEMBERED:]


class Broadcast:
    """One broadcast as it is heard."""

    def __init__(self, beacon: Beacon, secret: bytes, now: float) -> None:
        self.beacon, self.heard_at = beacon, now  # The latest.
        self.keys = ReadingKeys(beacon.signer, secret)
        self.error: TransferError | None = None
        self.frames: list[Shared] = []  # Of files, until they are taken. Their numbers are whole.
        self.feed: FeedInbox | None = None  # In their place.
        if beacon.flags & Flag.FEED:
            self.feed = FeedInbox(self.keys, beacon.packet_size, beacon.position)
        self._first = self._highest = beacon.number
        self._heard = self._heard_count = 0  # Bit k: the number `_highest` - k was heard.
        self._seal = FrameSeal(self.keys.key_for("frame"))

    @property
    def is_over(self) -> bool:
        return bool(self.error or self.beacon.flags & Flag.ENDED)

    @property
    def loss(self) -> float:
        numbers = max(self._highest + 1, self.beacon.number) - self._first
        return 1 - self._heard_count / numbers if self._heard_count else 0.0

    def accept(self, frame: bytes, now: float) -> int:
        """Gives its number, or raises ProtocolError."""
        fields = parse_numbered(frame)
        number = nearest(fields.number, self.beacon.number, 32)
        behind = self._highest - number
        is_new = behind < 0 or (behind < _WINDOW and not self._heard >> behind & 1)
        if not (is_new and number >= 0 and self._seal.verify(frame, number)):
            raise ProtocolError("a frame is repeated, stale or not authentic")
        self._take(fields._replace(number=number), now)
        if behind < 0:
            self._highest, self._heard = number, self._heard << min(-behind, _WINDOW) & _IN_WINDOW
        self._heard |= 1 << max(behind, 0)
        self._first, self.heard_at = min(self._first, number), now
        self._heard_count += 1
        return number

    def expire(self, now: float) -> None:
        if self.feed:
            self.feed.expire(now)

    def deadline(self) -> float:
        return self.feed.deadline() if self.feed else NEVER

    def _take(self, frame: Numbered, now: float) -> None:
        if self.feed and isinstance(frame, Feed):
            self.feed.take(frame, frame.number, now)
            return
        size = self.beacon.packet_size
        # Only the sender can raise `position`, so no other listener can fill the disk.
        if (
            self.feed
            or not isinstance(frame, Shared)
            or frame.parcel >= self.beacon.position + _BLOCKS_AHEAD
        ):
            raise ProtocolError("not a frame of any block that a beacon has counted")
        if len(frame.payload) > size or len(self.frames) * (size + _FRAME_COST) > _UNREAD_BYTES:
            raise ProtocolError("a frame is too long, or there is no room for it")
        self.frames.append(frame)


class Listener:
    """It never has anything to send. It takes no broadcast before `tune`."""

    def __init__(self, name: str, medium: Medium, key: Key, timeout: float) -> None:
        self.current: Broadcast | None = None
        self.taken = Taken()
        self.diagnosis: str | None = None  # Why what was last heard was of no use.
        self.refused = False  # Whether that was a beacon for this listener.
        self.on_heard: HeardListener | None = None
        self._name, self._key, self._medium, self._timeout = name, key, medium, timeout
        if medium.capabilities.cleartext:
            self._key = key.for_cleartext()
        self._wanted: int | None = None
        self._left: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._early: deque[bytes] = deque()
        self._early_bytes = 0
        self._statistics = ReceiverStatistics()

    @property
    def is_tuned(self) -> bool:
        return self._wanted is not None

    def tune(self, feed: bool, now: float) -> None:
        """Take the next broadcast of this kind, which may have begun already."""
        self._wanted = Flag.FEED * feed
        early = self._take_early()
        self.receive([] if feed else early, None, now)  # A feed's would be stale.

    def leave(self) -> None:
        """Stop listening. Unless it only fell silent, the broadcast is not taken again."""
        if self.current and not isinstance(self.current.error, PeerTimeoutError):
            self._left.append(self.current.beacon.signer)
        self.statistics()
        self.current = self._wanted = None

    def receive(self, frames: list[bytes], source: Address, now: float) -> None:
        for frame in frames:
            if not frame:
                self._statistics.dropped += 1
            elif frame[0] == ExtendedKind.BEACON:
                self._take_beacon(frame, now)
            elif frame[0] not in NUMBERED:
                self._statistics.dropped += 1
                if frame[0] == Kind.HELLO and not self.refused:
                    self.diagnosis = "a sender was heard that expects answers; it needs --one-way"
            elif not self._accept(frame, now):
                self._keep(frame)

    def poll(self, now: float) -> list[Batch]:
        if (current := self.current) and not current.is_over:
            try:
                current.expire(now)
            except ProtocolError as error:
                current.error = error
            if now >= current.heard_at + (timeout := max(self._timeout, current.beacon.patience)):
                current.error = PeerTimeoutError(f"the sender was silent for {timeout:g} s")
        return []

    def deadline(self) -> float:
        if (current := self.current) and not current.is_over:
            timeout = max(self._timeout, current.beacon.patience)
            return min(current.heard_at + timeout, current.deadline())
        return NEVER

    def statistics(self) -> ReceiverStatistics:
        if self.current:
            self._statistics.loss = self.current.loss
        return replace(self._statistics)

    def _take_beacon(self, frame: bytes, now: float) -> None:
        try:
            opened = open_beacon(frame, self._key, self._name)
        except ProtocolError:
            opened = None
        if not opened:
            self._statistics.dropped += 1
            if not self.refused:
                also = ", or only one end has --cleartext" * self._medium.capabilities.takes_turns
                self.diagnosis = f"a broadcast was heard that is for another name or key{also}"
            return
        (beacon, secret), current = opened, self.current
        if current and beacon.signer == current.beacon.signer:
            if beacon.time > current.beacon.time and not current.is_over:
                self._follow(current, beacon, now)
        elif not self.is_tuned:
            self._keep(frame)
        elif reason := self._objection(beacon):
            self._statistics.dropped += 1
            if beacon.signer not in self._left:
                self.diagnosis, self.refused = reason, True
        elif current:
            self._keep(frame)
            quiet = max(self._medium.capabilities.timers.quiet, current.beacon.patience / 2)
            if not current.is_over and now > current.heard_at + quiet:
                current.error = PeerRestartedError("the sender fell silent and another began")
        else:
            self.current, self.refused = Broadcast(beacon, secret, now), False
            self._statistics.sessions += 1
            self._follow(self.current, beacon, now)

    def _objection(self, beacon: Beacon) -> str | None:
        if beacon.signer in self.taken.finished or beacon.signer in self._left:
            return "a broadcast was refused, as it has been taken already"
        if beacon.time <= self.taken.newest:
            return "a broadcast was refused, as it is older than one that was taken"
        if beacon.flags & Flag.FEED == self._wanted:
            return None
        if self._wanted:
            return "a broadcast of files was heard; for that, give --out a folder"
        return "a feed was heard; for that, give --out udp://HOST:PORT"

    def _follow(self, current: Broadcast, beacon: Beacon, now: float) -> None:
        """The frames that came before it are taken first, since it may be the last."""
        current.beacon, current.heard_at = beacon._replace(flags=beacon.flags & ~Flag.ENDED), now
        self.taken.newest = max(self.taken.newest, beacon.time)
        for frame in self._take_early():
            if frame[0] not in NUMBERED or not self._accept(frame, now):
                self._statistics.dropped += 1
        current.beacon = beacon

    def _accept(self, frame: bytes, now: float) -> bool:
        if not (current := self.current) or current.is_over:
            return False
        try:
            number = current.accept(frame, now)
        except ProtocolError:
            return False
        if self.on_heard:
            self.on_heard(current.beacon.signer[:SESSION_SIZE], number, 1)
        return True

    def _keep(self, frame: bytes) -> None:
        self._early.append(frame)
        self._early_bytes += len(frame) + _FRAME_COST
        while self._early_bytes > _EARLY_BYTES:
            self._early_bytes -= len(self._early.popleft()) + _FRAME_COST
            self._statistics.dropped += 1

    def _take_early(self) -> list[bytes]:
        early, self._early, self._early_bytes = list(self._early), deque(), 0
        return early
