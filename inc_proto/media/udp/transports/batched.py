"""The Linux transport: drain the socket at each wake-up, with GSO and GRO if the kernel can."""

import asyncio
import contextlib
import errno
import socket
import struct
import sys
from collections import deque
from itertools import groupby

from inc_proto.media import timestamps
from inc_proto.media.udp.address import SocketAddress
from inc_proto.media.udp.sockets import buffered_datagrams
from inc_proto.media.udp.transports.interface import NO_BUFFERS_PAUSE, Listener

_UDP_SEGMENT, _UDP_GRO = 103, 104  # From Linux's headers.
_SEGMENTED = socket.IPPROTO_UDP, _UDP_GRO
_CONTROL_SPACE = timestamps.CONTROL_SPACE + socket.CMSG_SPACE(4)
_MAX_SEGMENTS, _MAX_BYTES = 64, 65000  # Of one batch. A larger datagram goes alone.
_DATAGRAMS_PER_WAKE = 384  # Then timers and tasks get their turn.
# Once datagrams have trickled in for so many wake-ups in a row, the socket rests so many seconds
# between reads: longer for bulk data. That saves CPU time, and adds to the delay. It lasts while a
# rest gathers at least so many.
_HURRIED_WAKES, _REST, _BULK_REST, _WORTH_A_REST = 16, 0.002, 0.02, 4
_NO_BUFFERS_TRIES = 50  # Then a batch that the kernel has no room for counts as lost.


class BatchedTransport:
    def __init__(
        self, sock: socket.socket, listener: Listener, loop: asyncio.AbstractEventLoop
    ) -> None:
        self._sock = sock
        self._listener = listener
        self._loop = loop
        self._unsent: deque[tuple[list[bytes], SocketAddress]] = deque()
        self._retry: asyncio.TimerHandle | None = None
        self._rest: asyncio.TimerHandle | None = None
        self._read_at = self._emptied_at = loop.time()
        self._may_gather = min(buffered_datagrams(sock) // 4, 128)
        self._refusals = self._hurried = 0
        self._segmenting = False
        with contextlib.suppress(OSError):
            # An old kernel would ignore the control message and send one huge datagram.
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            self._segmenting = True
            sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        self._kernel_segments = self._segmenting
        timestamps.enable(sock)
        loop.add_reader(sock, self._read)

    @property
    def blocked(self) -> bool:
        return bool(self._unsent)

    def send(self, datagrams: list[bytes], destination: SocketAddress) -> None:
        was_blocked = self.blocked
        for size, equal in groupby(datagrams, len):
            run = list(equal)
            step = min(_MAX_SEGMENTS, _MAX_BYTES // size or 1) if self._segmenting else 1
            self._unsent += ((run[at : at + step], destination) for at in range(0, len(run), step))
        if not was_blocked:
            self._flush()

    async def close(self) -> None:
        for timer in filter(None, (self._retry, self._rest)):
            timer.cancel()
        self._loop.remove_reader(self._sock)
        self._loop.remove_writer(self._sock)
        self._sock.close()

    def _read(self) -> None:
        count, emptied_at = 0, self._emptied_at
        batch: list[bytes] = []
        source: SocketAddress = ()
        control: list[tuple[int, int, bytes]] = []
        while count < _DATAGRAMS_PER_WAKE:
            try:
                data, new_control, _, new_source = self._sock.recvmsg(0xFFFF, _CONTROL_SPACE)
            except OSError:  # Nothing more, or an error that is only about an earlier datagram.
                emptied_at = self._loop.time()
                break
            if batch and (new_source != source or len(batch) >= _MAX_SEGMENTS):
                self._listener.received(batch, source, self._age(control))
                batch = []
            source, control = new_source, new_control
            if control and control[-1][:2] == _SEGMENTED:
                size = int.from_bytes(control[-1][2], sys.byteorder)
                batch += [data[at : at + size] for at in range(0, len(data), size)]
                count += len(data) // size
            else:
                batch.append(data)
                count += 1
        if batch:
            self._listener.received(batch, source, self._age(control))
        self._emptied_at = emptied_at
        self._rest_if_busy(count)

    def _rest_if_busy(self, count: int) -> None:
        """Under a steady trickle, a wake-up costs more than its datagram: let a few gather."""
        now, longest = self._loop.time(), _BULK_REST if self._listener.is_bulk else _REST
        gap, self._read_at = (now - self._read_at) / max(count, 1), now
        is_trickle = gap * _WORTH_A_REST < longest and (self._rest or count <= _WORTH_A_REST)
        self._hurried = self._hurried + 1 if is_trickle else 0
        rest = min(longest, gap * self._may_gather)
        if self._hurried >= _HURRIED_WAKES and rest >= _REST / 2:
            if not self._rest:
                self._loop.remove_reader(self._sock)
            self._rest = self._loop.call_later(rest, self._read)
        elif self._rest:
            self._rest = None
            self._loop.add_reader(self._sock, self._read)

    def _flush(self) -> None:
        while self._unsent:
            run, destination = self._unsent[0]
            try:
                if len(run) == 1:
                    self._sock.sendto(run[0], destination)
                else:
                    control = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("@H", len(run[0])))
                    self._sock.sendmsg([b"".join(run)], [control], 0, destination)
                self._refusals = 0
            except BlockingIOError:
                self._loop.add_writer(self._sock, self._resume)
                return
            except OSError as error:
                if error.errno == errno.ENOBUFS and self._refusals < _NO_BUFFERS_TRIES:
                    self._refusals += 1
                    self._retry = self._loop.call_later(NO_BUFFERS_PAUSE, self._resume)
                    return
                if len(run) > 1 and error.errno in (errno.EIO, errno.EINVAL):
                    self._segmenting = False  # The device cannot do it.
                    self._unsent.popleft()
                    self._unsent.extendleft(([one], destination) for one in reversed(run))
                    continue
                if error.errno == errno.EMSGSIZE:  # That, then, is why a batch was refused.
                    self._segmenting = self._kernel_segments
                self._listener.send_failed(error)
            self._unsent.popleft()

    def _resume(self) -> None:
        self._loop.remove_writer(self._sock)
        self._flush()
        if not self._unsent:
            self._listener.wake()

    def _age(self, control: list[tuple[int, int, bytes]]) -> float:
        return min(timestamps.age(control), self._loop.time() - self._emptied_at)
