"""Random linear sums of a window of packets, and the two ways of solving them.

Short windows use GF(256), where nearly every sum is useful. Long ones use GF(2), where a sum is
one XOR of rows, and about two sums in a window are wasted.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from inc_proto.coding import gf256
from inc_proto.coding.coefficients import coefficients, selection

Solved = list[tuple[int, bytes]]  # Sequence numbers and packets.
_Matrix = NDArray[np.uint64]
_MANY_UNKNOWNS = 100  # With fewer, making tables costs more than it saves.


class Window:
    """The sender's side: packets to sum, with coefficients drawn from a transmission number."""

    def __init__(self, packets: Sequence[bytes]) -> None:
        self._packets, self._size = packets, max(map(len, packets))

    def sum(self, seed: int, binary: bool) -> bytes:
        count = len(self._packets)
        if binary:
            return _xor_rows(self._matrix, selection(seed, count)).tobytes()[: self._size]
        return gf256.combine(coefficients(seed, count), self._packets)

    @cached_property
    def _matrix(self) -> _Matrix:
        width = 8 * _words(self._size)
        padded = b"".join(packet.ljust(width, b"\0") for packet in self._packets)
        return np.frombuffer(padded, np.uint64).reshape(len(self._packets), -1)


class Eliminator:
    """Gauss-Jordan elimination over GF(256), one equation at a time, in at most `width` unknowns.

    A row is a coefficient for each column, then the sum. Its pivot is its oldest unknown, so the
    rows of old packets can be forgotten at no cost to the others.
    """

    def __init__(self, known: Callable[[int], bytes | None], width: int) -> None:
        self._known, self._width = known, width
        self._columns: dict[int, int] = {}  # By the sequence number of each unknown.
        self._free = list(range(width))
        self._rows: dict[int, bytes] = {}  # By that of their pivot.

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def rank(self) -> int:
        """The independent equations that it holds and has yet to solve."""
        return len(self._rows)

    def add(self, first: int, scales: bytes, total: bytes) -> Solved | None:
        """Take a sum of consecutive packets. None if there is no room for its unknowns."""
        unknown, known_scales, known = {}, bytearray(b"\1"), [total]
        for sequence, scale in enumerate(scales, first):
            if (packet := self._known(sequence)) is None:
                unknown[sequence] = scale
            else:
                known_scales.append(scale)
                known.append(packet)
        new = unknown.keys() - self._columns.keys()
        if len(new) > len(self._free):
            return None
        self._columns.update((sequence, self._free.pop()) for sequence in new)
        return self._insert(unknown, gf256.combine(bytes(known_scales), known))

    def learn(self, sequence: int, packet: bytes) -> Solved:
        """Take a packet that came another way, and give the others that it reveals."""
        solved = self._insert({sequence: 1}, packet) if sequence in self._columns else []
        return [each for each in solved if each[0] != sequence]

    def forget_below(self, floor: int) -> None:
        for sequence in [each for each in self._columns if each < floor]:
            self._remove(sequence)

    def _insert(self, terms: dict[int, int], total: bytes) -> Solved:
        rows, columns, width = self._rows, self._columns, self._width
        vector = bytearray(width)
        for sequence, scale in terms.items():
            vector[columns[sequence]] = scale
        row = bytes(vector) + total
        if pivots := [sequence for sequence in terms if sequence in rows]:
            scales = bytes([1, *(terms[pivot] for pivot in pivots)])
            row = gf256.combine(scales, [row, *(rows[pivot] for pivot in pivots)])
        pivot = min((sequence for sequence, at in columns.items() if row[at]), default=None)
        if pivot is None:
            return []
        at = columns[pivot]
        row = gf256.scale_to_one(row, at)
        changed = {
            other: gf256.combine(bytes([1, old[at]]), (old, row))
            for other, old in rows.items()
            if old[at]
        } | {pivot: row}
        rows.update(changed)
        solved = sorted(
            each for each, new in changed.items() if new.count(0, 0, width) == width - 1
        )
        return [(sequence, self._remove(sequence)[width:]) for sequence in solved]

    def _remove(self, sequence: int) -> bytes:
        self._free.append(self._columns.pop(sequence))
        return self._rows.pop(sequence, b"")


class BlockDecoder:
    """Elimination over GF(2) for one block. Only bits are worked on until the block is whole.

    An equation is an integer of three fields of `count` bits. From the top: its missing packets,
    its known packets, and the stored sums that it is made of.
    """

    def __init__(self, count: int, packet_size: int) -> None:
        self.lacking = count  # Independent frames.
        self._count, self._size = count, packet_size
        self._missing = (1 << count) - 1
        self._rows = np.zeros((2 * count, _words(packet_size)), np.uint64)  # Sums, then packets.
        self._bytes = self._rows.data.cast("B")
        self._equations: dict[int, int] = {}  # By bit length, which names the pivot.

    def add_packet(self, index: int, packet: bytes) -> None:
        if self._equations:
            self.add_sum(1 << index, packet)
        elif self._missing >> index & 1:
            self._missing ^= 1 << index
            self._store(self._count + index, packet)

    def add_seeded(self, seed: int, total: bytes) -> None:
        self.add_sum(selection(seed, self._count), total)

    def add_sum(self, selected: int, total: bytes) -> None:
        count, equations = self._count, self._equations
        missing, place = selected & self._missing, len(equations)
        equation = missing << 2 * count | (selected ^ missing) << count | 1 << place
        while (pivot := equation.bit_length()) in equations:
            equation ^= equations[pivot]
        if pivot > 2 * count:
            equations[pivot] = equation
            self._store(place, total)

    def content(self) -> bytes:
        """All packets, padded and joined. Nothing may be lacking."""
        count = self._count
        places = [pivot - 1 - count for pivot in sorted(self._equations)]
        selections = [
            equation & ((1 << 2 * count) - 1) | equation >> 2 * count << count
            for _, equation in sorted(self._equations.items())
        ]
        if len(places) >= _MANY_UNKNOWNS:
            _solve_by_tables(self._rows, places, selections)
        else:  # The pivot's own row is still zero, and those of lower ones are solved.
            for place, selected in zip(places, selections, strict=True):
                self._rows[place] = _xor_rows(self._rows, selected)
        self._equations.clear()
        return self._rows[count:].view(np.uint8)[:, : self._size].tobytes()

    def _store(self, row: int, payload: bytes) -> None:
        start = row * self._rows.strides[0]
        self._bytes[start : start + len(payload)] = payload
        self.lacking -= 1


class DenseBlockDecoder:
    """As `BlockDecoder`, over GF(256), for a short block."""

    def __init__(self, count: int, packet_size: int) -> None:
        self._count, self._size = count, packet_size
        self._packets: dict[int, bytes] = {}
        self._eliminator = Eliminator(self._packets.get, count)

    @property
    def lacking(self) -> int:
        return self._count - len(self._packets) - self._eliminator.rank

    def add_packet(self, index: int, packet: bytes) -> None:
        if index not in self._packets:
            self._packets.update([(index, packet), *self._eliminator.learn(index, packet)])

    def add_seeded(self, seed: int, total: bytes) -> None:
        self._packets.update(self._eliminator.add(0, coefficients(seed, self._count), total) or ())

    def content(self) -> bytes:
        return b"".join(self._packets[at].ljust(self._size, b"\0") for at in range(self._count))


def _words(size: int) -> int:
    return -(-size // 8)


def _xor_rows(matrix: _Matrix, selected: int) -> _Matrix:
    bits = np.frombuffer(selected.to_bytes(-(-len(matrix) // 8), "little"), np.uint8)
    chosen = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
    total: _Matrix = np.bitwise_xor.reduce(matrix.take(chosen, axis=0))
    return total


def _solve_by_tables(rows: _Matrix, places: list[int], selections: list[int]) -> None:
    """Set each of those rows, in turn, to the sum that it selects; they are zero so far.

    This is the Method of Four Russians: all 256 sums of eight rows are made once, and looked up.
    """
    packed = b"".join(each.to_bytes(-(-len(rows) // 8), "little") for each in selections)
    bits = np.frombuffer(packed, np.uint8).reshape(len(places), -1)
    bits = np.unpackbits(bits, axis=1, bitorder="little")
    among_solved, bits[:, places] = np.tril(bits[:, places], -1), 0
    solved, looked_up = rows[places], rows[places]
    table = np.zeros((256, rows.shape[1]), np.uint64)

    def add(eight: _Matrix, choices: NDArray[np.uint8], start: int) -> None:
        for bit, row in enumerate(eight):
            np.bitwise_xor(table[: 1 << bit], row, out=table[1 << bit : 2 << bit])
        solved[start:] ^= table.take(choices[start:], 0, looked_up[start:], "clip")

    given = np.flatnonzero(bits.any(axis=0))
    for at, choices in enumerate(np.packbits(bits[:, given].T, axis=0, bitorder="little")):
        add(rows[given[8 * at : 8 * at + 8]], choices, 0)
    for at, choices in enumerate(np.packbits(among_solved.T, axis=0, bitorder="little")):
        eight = solved[8 * at : 8 * at + 8]
        for row, other in np.argwhere(among_solved[8 * at : 8 * at + 8, 8 * at : 8 * at + 8]):
            eight[row] ^= eight[other]
        add(eight, choices, 8 * at + 8)
    rows[places] = solved
