"""AX.25 UI frames, which name their station, and which some modems insist on."""

import contextlib

from inc_proto.errors import ProtocolError
from inc_proto.protocol.machine import Address, Batch
from inc_proto.protocol.medium import Layer, Medium
from inc_proto.wire.kiss import Callsign, is_ui, parse_ui, ui_header


class Ax25(Layer):
    """With no callsign it sends bare frames. It hears both kinds."""

    def __init__(self, below: Medium, callsign: Callsign | None) -> None:
        super().__init__(below)
        self._header = ui_header(callsign) if callsign else b""
        self.capabilities.frame_size -= len(self._header)
        self.capabilities.overhead += len(self._header)

    def send(self, batches: list[Batch], now: float) -> None:
        named = ([self._header + frame for frame in batch.frames] for batch in batches)
        self.below.send(list(map(Batch, named)), now)

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        frames, source = self.below.receive(frames, source, now)
        bare = []
        for frame in frames:
            with contextlib.suppress(ProtocolError):
                bare.append(parse_ui(frame)[1] if is_ui(frame) else frame)
        return bare, source
