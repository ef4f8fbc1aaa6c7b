"""Zstandard frames (RFC 8878) of bounded size. Each stands alone, so any may be lost or shared."""

import sys
from collections.abc import Iterator

from inc_proto.errors import ProtocolError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_WINDOW_LOG = 22
MAX_CONTENT = 1 << _WINDOW_LOG  # Bytes in one frame.
_MAGIC = bytes.fromhex("28B52FFD")  # Every frame begins so, and on a slow link four bytes count.
_PIECE = 1 << 18


def compress(data: bytes, level: int) -> bytes:
    """At most MAX_CONTENT bytes. zstd sizes its window, and its memory, to fit them."""
    parameter = zstd.CompressionParameter
    options: dict[int, int] = {parameter.compression_level: level, parameter.content_size_flag: 0}
    return zstd.compress(data, options=options).removeprefix(_MAGIC)


class Decompressor:
    """Takes one frame, cut anywhere, and gives its content as soon as it can."""

    def __init__(self) -> None:
        limit: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
        self._zstd = zstd.ZstdDecompressor(options=limit)
        self._zstd.decompress(_MAGIC)
        self._room = MAX_CONTENT

    def feed(self, data: bytes | memoryview, is_last: bool) -> Iterator[bytes]:
        decoder = self._zstd
        while data or not (decoder.eof or decoder.needs_input):
            try:
                piece, data = decoder.decompress(data, _PIECE), b""
            except (zstd.ZstdError, EOFError):
                raise ProtocolError(
                    "compressed bytes are damaged, or need too large a window"
                ) from None
            self._room -= len(piece)
            if self._room < 0:
                raise ProtocolError(f"compressed bytes unpack to over {MAX_CONTENT:,}")
            yield piece
        if decoder.unused_data or (is_last and not decoder.eof):
            raise ProtocolError("compressed bytes are not one whole frame")
