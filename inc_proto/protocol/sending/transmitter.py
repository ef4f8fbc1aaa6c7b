"""Give each frame its number, its tag and its mode, at the pace that the medium allows."""

from collections.abc import Sequence
from math import ceil

from inc_proto.protocol.machine import Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.sending.feedback.black_hole import BlackHoleWatch
from inc_proto.protocol.sending.feedback.channel import KnownChannel
from inc_proto.protocol.sending.feedback.departures import Departures
from inc_proto.protocol.sending.feedback.in_flight import InFlight, Sent
from inc_proto.protocol.sending.pacing.pacer import WEIGHED_FRAME_TIME, Pacer
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.protocol.timers import Timers
from inc_proto.wire.extension import NUMBERED
from inc_proto.wire.sealing import FrameSeal


class Transmitter:
    def __init__(self, settings: SenderSettings, medium: Medium, key: bytes, now: float) -> None:
        self.in_flight = InFlight(len(settings.names), settings.first_counter)
        self.departures = Departures(settings.first_counter)
        self.channel = KnownChannel(medium, settings.names)
        self.black_hole = BlackHoleWatch(len(settings.names))
        self.statistics = SenderStatistics(packet_size=settings.packet_size)
        # The bytes sent. Where the rate changes from frame to frame, they are weighed by airtime.
        self.position = 0
        self._weighs = medium.learner is not None and not settings.rate
        self.extended_run = 0  # Frames since the last of version 1.
        self._medium, self._capabilities = medium, medium.capabilities
        self.takes_turns = medium.capabilities.takes_turns
        self._frame_cost = settings.frame_size + medium.capabilities.overhead
        self.pacer = Pacer(self._frame_cost, now)
        self._longest_frame = settings.timeout / 64  # Timeouts must hold even if the medium stalls.
        self._seal = FrameSeal(key)
        self._frames: list[bytes] = []
        self._modes: list[int] = []

    @property
    def timers(self) -> Timers:
        return self._capabilities.timers

    @property
    def frame_time(self) -> float:
        """Seconds for a full frame, or 0 if unknown."""
        paced = self._frame_cost / self.pacer.rate if self.pacer.rate else 0.0
        return max(paced, min(self._capabilities.frame_time, self._longest_frame))

    @property
    def sounding_interval(self) -> float:
        return self._capabilities.sounding_interval

    @property
    def queued(self) -> int:
        """Frames that the medium has yet to be given."""
        return len(self._frames)

    def allowance(self, now: float, most: int = 1) -> int:
        """How many frames the pacer and the medium let go now."""
        taken = self.queued
        if self.takes_turns:  # A burst is bounded in time, so small frames take less of it.
            taken = ceil(
                (sum(map(len, self._frames)) + taken * self._capabilities.overhead)
                / self._frame_cost
            )
        return self.pacer.allowance(now, max(min(most, self._medium.room(now) - taken), 0))

    def ready_at(self, due: float) -> float:
        """When a frame that is due then can go."""
        return max(due, self.pacer.ready_at(), self._medium.ready_at())

    def waiting(self) -> int:
        return self._medium.waiting()

    def send_control(self, body: bytes, now: float) -> None:
        self.statistics.control_frames += 1
        self.send([body], now, extended=int(body[0] in NUMBERED))

    def send_unnumbered(self, frame: bytes) -> None:
        self.statistics.control_frames += 1
        self._queue([frame], ())

    def send(
        self,
        bodies: list[bytes],
        now: float,
        data: Sequence[Sent | None] = (),
        modes: Sequence[int] = (),
        extended: int = 0,
    ) -> None:
        """`extended` has a bit for each frame that is not of version 1."""
        self.black_hole.note(self.in_flight.next, bodies)
        self.channel.note_sent(self.in_flight.next, modes)
        sealed = self._seal.seal_run(bodies, self.in_flight.next)
        self.in_flight.add(data or [None], bool(data), extended)
        self.extended_run = self.extended_run + len(sealed) if extended else 0
        self._queue(sealed, modes)

    def count_uplink(self, frame: bytes) -> None:
        self.statistics.uplink_bytes += len(frame) + self._capabilities.overhead

    def take_batches(self, is_idle: bool, now: float) -> list[Batch]:
        batch, self._frames, self._modes = Batch(self._frames, None, self._modes), [], []
        self.departures.add(self.in_flight.next, self.position, is_idle, now)
        return [batch] if batch.frames else []

    def _queue(self, frames: list[bytes], modes: Sequence[int]) -> None:
        size = sum(map(len, frames)) + len(frames) * self._capabilities.overhead
        self.statistics.transmissions += len(frames)
        self.statistics.bytes_sent += size
        if self.channel.states:
            slots = range(self.queued, self.queued + len(frames))
            self._modes += (modes := modes or list(map(self.channel.surest_mode, slots)))
        if self._weighs and modes:
            mean = sum(self.channel.states[0][mode].airtime for mode in modes) / len(modes)
            size = int(size * mean / WEIGHED_FRAME_TIME)
        self.position += size
        self.pacer.charge(size)
        self._frames += frames
