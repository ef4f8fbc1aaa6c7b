"""What the state machines count. The field names are those of `--json`."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class ReceiverStatistics:
    sessions: int = 0
    dropped: int = 0  # Junk, repeats, forgeries, and frames of sessions that it is not in.
    wrong_key: int = 0  # Those of them that were handshakes under another key.
    loss: float = 0.0
    reorder_buffer: int = 0  # Packets, as are the two below.
    decoding_buffer: int = 0
    peak_decoding_buffer: int = 0
    signal: float | None = None  # Of the latest frame in dBm, where the medium tells it.
    rate: float | None = None  # Its bits per second, likewise.


@dataclass
class FlowStatistics:
    """The sender's view of one receiver."""

    state: str
    packets: int  # Decoded in order.
    loss: float
    round_trip: float | None  # Seconds.
    signal: float | None = None  # In dBm, where the medium tells it.
    rate: float | None = None  # Bits per second of the mode that suits it, likewise.


@dataclass
class SenderStatistics:
    transmissions: int = 0
    control_frames: int = 0
    bytes_sent: int = 0  # On the medium: Ethernet, IP and UDP headers count.
    uplink_bytes: int = 0
    dropped: int = 0
    operations: Counter[str] = field(default_factory=Counter)
    packet_size: int = 0
    backlog: int = 0  # Packets queued or in flight.
    peak_backlog: int = 0
    feedback_delay: float = 0.0  # Mean transmissions from one until its fate is known.
    receivers: dict[str, FlowStatistics] = field(default_factory=dict)

    @property
    def airtime_saved(self) -> float:
        """An estimate: the share of transmissions saved, against resending each loss by itself."""
        uncoded = sum(flow.packets / (1 - flow.loss) for flow in self.receivers.values())
        coded = any(not name.startswith(("Non-Coding", "Degenerate")) for name in self.operations)
        return max(0.0, 1 - self.operations.total() / uncoded) if coded and uncoded else 0.0


@dataclass
class SentDatagrams:
    sent: int = 0
    late: int = 0  # They waited too long for their turn, and were never sent.
    dropped: int = 0  # The queue was full or, in a fair one, too long.


@dataclass
class ReceivedDatagrams:
    delivered: int = 0
    late: int = 0  # They came after their time.
    dropped: int = 0  # They never came: the sender dropped them, or repair took too long.


@dataclass
class LinkStatistics:
    transmissions: int = 0  # Slots that carried a frame, control frames included.
    skipped: int = 0
    airtime: float = 0.0  # In slots: each frame's mode, and 1 for each slot skipped.
    downlink_bytes: int = 0
    uplink_bytes: int = 0
    overflowed: int = 0
    dropped: int = 0
    heard: dict[str, int] = field(default_factory=dict)
    # Only a half-duplex link counts these, and a fading one the seconds.
    key_ups: int = 0
    collisions: int = 0  # Key-ups that overlapped another.
    downlink_seconds: float = 0.0  # On the air, turnarounds included.
    uplink_seconds: float = 0.0  # The same, for all receivers together.
