"""A receiver's side of linear repair: remember its own latest packets, and solve for the rest."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from inc_proto.coding.coefficients import coefficients
from inc_proto.limits import MAX_WINDOW

if TYPE_CHECKING:
    from inc_proto.coding.linear import Eliminator

_MOST_UNKNOWNS = 2 * MAX_WINDOW  # In unsolved repairs. With more, a frame counts as lost.


class RepairDecoder:
    """Packets are named by sequence number, and are all inside the receiver's window."""

    def __init__(self, first_sequence: int) -> None:
        self._floor = first_sequence
        self._known: dict[int, bytes] = {}
        self._eliminator: Eliminator | None = None

    def learn(self, packets: Mapping[int, bytes]) -> list[tuple[int, bytes]]:
        """Take packets that came another way, and give those that they reveal."""
        if self._eliminator is None:
            self._known.update(packets)
            return []
        revealed: list[tuple[int, bytes]] = []
        for sequence, payload in packets.items():
            if sequence >= self._floor and sequence not in self._known:
                self._known[sequence] = payload
                if self._eliminator:
                    revealed += self._keep(self._eliminator.learn(sequence, payload))
        return revealed

    def add(
        self, first: int, count: int, seed: int, total: bytes
    ) -> list[tuple[int, bytes]] | None:
        """Take a repair, and give the packets that it reveals; None if there is no room."""
        if first < self._floor or all(map(self._known.__contains__, range(first, first + count))):
            return []
        if self._eliminator is None:
            from inc_proto.coding.linear import Eliminator  # numpy is slow to load.

            self._eliminator = Eliminator(self._known.get, _MOST_UNKNOWNS)
        revealed = self._eliminator.add(first, coefficients(seed, count), total)
        return revealed and self._keep(revealed)

    def follow(self, next_sequence: int) -> None:
        """A window that holds a packet still wanted reaches back only so far."""
        floor = next_sequence - MAX_WINDOW
        if floor >= self._floor + MAX_WINDOW // 4:
            for sequence in range(self._floor, floor):
                self._known.pop(sequence, None)
            self._floor = floor
            if self._eliminator:
                self._eliminator.forget_below(floor)

    def _keep(self, revealed: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        self._known.update(revealed)
        return revealed
