"""The limits that both ends rely on. docs/wire-format.md and docs/spec/ state them."""

from inc_proto.errors import InputError

MAX_RECEIVERS = 32
MAX_NAME_BYTES = 64
FIELD_ORDERS = (2, 256, 65536, 257)
MAX_TERMS = 8

# These count the IP and UDP headers, as an interface's MTU does.
MIN_MTU = 576
DEFAULT_MTU = 1500
MAX_MTU = 9000
MIN_PACKET_SIZE, MIN_EXTENDED_PACKET_SIZE = 256, 64
IPV4_HEADERS, IPV6_HEADERS = 28, 48  # IP and UDP together.
ETHERNET_HEADER = 14
DEFAULT_FRAME_SIZE = DEFAULT_MTU - IPV4_HEADERS
MIN_RATE, MAX_RATE = 1e4, 1e12  # Bits per second.
MIN_RADIO_RATE, MAX_RADIO_RATE = 300, 1_000_000
MIN_RADIO_MTU, MAX_RADIO_MTU = 200, 2046  # A modem's whole frame. Dire Wolf takes no more.

MAX_ACK_SPAN = 2048
MAX_NOTE_BYTES = 200
MAX_PRUNE_RANGES = 64
MAX_IN_FLIGHT = 16384  # Transmissions whose fate is not yet known.
MAX_JUMP = 1 << 25  # After a longer gap, packet ids in the buffer could have been used again.
MAX_ACK_EVERY = 512

MAX_WINDOW = 256  # Packets in one REPAIR.
MAX_PARCEL_PACKETS, MAX_PARCEL_BYTES = 1024, 3 << 19
MAX_DENSE_PARCEL = 64  # Packets. In turns, a parcel of no more is summed over GF(256).
MAX_PARCELS_OUT, MAX_PARCELS_HELD = 4, 8  # For one receiver: what we send, and what we take.
MAX_DATAGRAM, MAX_LANES = 65507, 256
MIN_LATENCY, MAX_LATENCY = 0.005, 10.0  # Seconds.
MAX_QUEUED_BYTES, MAX_QUEUED_DATAGRAMS = 4 << 20, 8192  # Of one flow, before the coder.
# Seconds of round trip from which a stream starts, and its tail is repaired, ahead of any ACK.
LONG_PATH = 0.25

# A sender silent for so many seconds may be replaced, and no longer keeps a finished receiver.
QUIET = 1.5

MAX_STATES = 64
MAX_MODES = 8
MAX_TRACE_SLOTS = 1_000_000
MAX_JOINT_RECEIVERS = 6  # A joint reception vector has 2**K entries.


def check_receivers(count: int) -> None:
    if not 1 <= count <= MAX_RECEIVERS:
        raise InputError(f"there must be 1 to {MAX_RECEIVERS} receivers, not {count}")


def check_field(order: int) -> None:
    if order not in FIELD_ORDERS:
        raise InputError(f"unsupported field {order}; choose from {str(FIELD_ORDERS)[1:-1]}")


def reorder_window(packet_size: int) -> int:
    """A receiver's own packets that may wait for an earlier one, or for the reader."""
    return min(16384, (24 << 20) // packet_size)


def datagram_window(packet_size: int) -> int:
    """The same for datagrams, which also need memory for an unfinished one in each lane."""
    return reorder_window(packet_size) // 2


def feed_history(packet_size: int) -> int:
    """Packets of a shared feed that its sender keeps, for a viewer that lags."""
    return datagram_window(packet_size) // 2


def overheard_capacity(packet_size: int) -> int:
    """Packets and sums in a receiver's decoding buffer."""
    return min(49152, (72 << 20) // packet_size)


def decoder_bounds(packet_size: int, has_features: bool) -> tuple[int, int]:
    """The entries that a receiver stores, and how many may be sums, which cost half more.

    With features, the parcels and datagrams need a part of that memory.
    """
    entries = overheard_capacity(packet_size)
    return (entries * 3 // 4, entries // 6) if has_features else (entries, entries // 2)


def backlog_capacity(packet_size: int) -> int:
    """The sender's packets, queued or in flight. A receiver needs room for dead ones as well."""
    return overheard_capacity(packet_size) * 2 // 3
