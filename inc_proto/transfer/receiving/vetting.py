"""What a receiver requires of a list of items, in either version, before it acts on any."""

from inc_proto.errors import ProtocolError, TransferError
from inc_proto.wire.file_records import MAX_OFFER_BYTES, entry_size
from inc_proto.wire.items import Item
from inc_proto.wire.messages import MAX_ITEMS, TOO_MANY_ITEMS

# Deflate can turn a kilobyte into a megabyte of names, all of which must be remembered. Trees of
# numbered, equal files shrink about half as much as this allows, and others far less.
_MOST_INFLATION, _FREE_BYTES = 100, 1 << 22


class Vetting:
    """`expected` is the one file or folder that the transfer must hold, if there is one."""

    def __init__(self, expected: str | None) -> None:
        self._expected = expected
        self._items = self._bytes = 0

    def admit(self, item: Item, wire_bytes: int) -> None:
        """`wire_bytes` is what the sender has sent so far."""
        self._items += 1
        self._bytes += entry_size(item)
        if self._items > MAX_ITEMS or self._bytes > MAX_OFFER_BYTES:
            raise ProtocolError(f"the offer is too long: {TOO_MANY_ITEMS}")
        if self._bytes > _FREE_BYTES + _MOST_INFLATION * wire_bytes:
            raise ProtocolError(f"the offer inflates to over {_MOST_INFLATION} times its size")
        if self._expected not in (None, top := item.name.partition("/")[0]):
            raise TransferError(f"{self._expected!r} was expected, and {top!r} came")

    def end(self) -> None:
        if self._expected is not None and not self._items:
            raise TransferError(f"{self._expected!r} was expected, and nothing came")
