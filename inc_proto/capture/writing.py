"""Write datagrams to a classic pcap file, as raw IP packets or as the radiotap that they hold."""

import contextlib
import os
import struct
from pathlib import Path

from inc_proto.capture.udp import RAW_IP, HostPort, build_packet
from inc_proto.errors import InputError

_FILE_HEADER = struct.pack("<IHHiII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18)  # The link type follows.
_RECORD_HEADER = struct.Struct("<IIII")


class PcapWriter:
    """Replaces the file. Nothing is buffered, so it is whole however the process ends."""

    def __init__(self, path: str | os.PathLike[str], link_type: int = RAW_IP) -> None:
        self._path, self._is_ip = path, link_type == RAW_IP
        self._whole_size = 0
        try:
            if path == "-" or Path(path).is_fifo():  # Its reader could stall us for ever.
                raise InputError(f"cannot write the capture {path}: give a file, not a pipe")
            self._file = Path(path).open("wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from None
        self._append(_FILE_HEADER + struct.pack("<I", link_type))

    def write(self, payload: bytes, source: HostPort, destination: HostPort, time: float) -> None:
        """`time` is in seconds since 1970. An error closes the file after its last whole packet."""
        if not self._file.closed:
            packet = build_packet(payload, source, destination) if self._is_ip else payload
            stamp = divmod(round(time * 1e6), 1_000_000)
            self._append(_RECORD_HEADER.pack(*stamp, len(packet), len(packet)) + packet)

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise self._failure(error) from None

    def _append(self, record: bytes) -> None:
        try:
            rest = record
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            with contextlib.suppress(OSError), self._file:
                self._file.truncate(self._whole_size)
            raise self._failure(error) from None
        self._whole_size += len(record)

    def _failure(self, error: OSError) -> InputError:
        return InputError(f"cannot write the capture {self._path}: {error.strerror}")
