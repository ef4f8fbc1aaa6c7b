"""What a tunnel reports of itself. The field names are those of `--json`."""

from dataclasses import dataclass, field

DROP_REASONS = ("malformed", "spoofed", "unroutable", "down", "queue", "device")


@dataclass
class PeerStatus:
    """One spoke as the hub sees it, or the hub as a spoke sees it."""

    up: bool = False
    connections: int = 0
    sent_packets: int = 0  # Inner packets that were queued for it.
    sent_bytes: int = 0
    received_packets: int = 0  # Inner packets from it that passed the checks.
    received_bytes: int = 0
    dropped: dict[str, int] = field(default_factory=lambda: dict.fromkeys(DROP_REASONS, 0))
    loss: float = 0.0  # Of the hub's frames, before repair.
    round_trip: float | None = None  # Seconds, as is the next.
    queue_delay: float = 0.0
    signal: float | None = None  # Of the hub's frames at the spoke, in dBm, on `wifi:`.
    rate: float | None = None  # Their bits per second, likewise.


@dataclass
class TunnelStatus:
    peers: dict[str, PeerStatus]
    dropped: dict[str, int]  # Packets from this host that belong to no peer, by reason.
    rejected_frames: int  # Outer datagrams: junk, repeats and forgeries.
    airtime_saved: float | None = None  # Only the hub knows.
