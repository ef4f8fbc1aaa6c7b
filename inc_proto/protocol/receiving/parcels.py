"""Shared content at a receiver: parcels are decoded as they come, and kept until collected."""

from collections import deque
from typing import TYPE_CHECKING

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_DENSE_PARCEL, MAX_PARCEL_BYTES, MAX_PARCELS_HELD
from inc_proto.wire.extension import SUM_INDEX, Shared

if TYPE_CHECKING:
    from inc_proto.coding.linear import BlockDecoder, DenseBlockDecoder

_REMEMBERED = 256  # Collected parcels, whose frames may still be on their way.


class ParcelStore:
    def __init__(self, packet_size: int) -> None:
        self.news = False  # There is room again, which the sender may be waiting for.
        self.dense = False  # Whether short ones are summed over GF(256).
        self._packet_size = packet_size
        self._held: dict[int, tuple[int, BlockDecoder | DenseBlockDecoder]] = {}
        self._collected: deque[int] = deque(maxlen=_REMEMBERED)

    def add(self, frame: Shared, seed: int) -> bool:
        """False if there is no room, in which case the frame must count as lost."""
        too_large = frame.packets * self._packet_size > MAX_PARCEL_BYTES
        if too_large or len(frame.payload) > self._packet_size:
            raise ProtocolError("a parcel or its packet is too large")
        if frame.parcel not in self._held:
            if frame.parcel in self._collected:
                return True
            if len(self._held) == MAX_PARCELS_HELD:
                return False
            from inc_proto.coding import linear  # numpy is slow to load.

            is_dense = self.dense and frame.packets <= MAX_DENSE_PARCEL
            kind = linear.DenseBlockDecoder if is_dense else linear.BlockDecoder
            self._held[frame.parcel] = frame.packets, kind(frame.packets, self._packet_size)
        count, decoder = self._held[frame.parcel]
        if frame.packets != count:
            raise ProtocolError("a parcel has changed its size")
        if decoder.lacking and frame.position == SUM_INDEX:
            decoder.add_seeded(seed, frame.payload)
        elif decoder.lacking:
            decoder.add_packet(frame.position, frame.payload)
        return True

    def is_whole(self, parcel: int) -> bool:
        return parcel in self._held and not self._held[parcel][1].lacking

    def collect(self, parcel: int) -> bytes:
        self._collected.append(parcel)
        self.news = True
        return self._held.pop(parcel)[1].content()

    def report(self) -> dict[int, int]:
        return {parcel: decoder.lacking for parcel, (_, decoder) in self._held.items()}
