"""How long a datagram waited in its socket, by Linux's timestamps. That is no delay of the path."""

import contextlib
import socket
import struct
import time
from collections.abc import Sequence

_TIMESTAMP, _TIMEVAL = (socket.SOL_SOCKET, 29), struct.Struct("@ll")  # From Linux's headers.
CONTROL_SPACE = 32  # Bytes that `recvmsg` needs for one.


def enable(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        sock.setsockopt(*_TIMESTAMP, 1)


def age(control: Sequence[tuple[int, int, bytes]]) -> float:
    """In seconds, from `recvmsg`'s control data. It is by the wall clock, which can be set."""
    if not control or control[0][:2] != _TIMESTAMP or len(control[0][2]) != _TIMEVAL.size:
        return 0.0
    seconds, microseconds = _TIMEVAL.unpack(control[0][2])
    waited: float = time.time() - seconds - microseconds / 1e6
    return max(waited, 0.0)
