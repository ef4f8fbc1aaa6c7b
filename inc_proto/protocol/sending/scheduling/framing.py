"""Turn planned transmissions and prune lists into frames, short of their tags."""

from collections import deque
from collections.abc import Sequence
from random import Random

from inc_proto.coding.backlog import Backlog, Transmission
from inc_proto.coding.packets import LiveRange, live_ranges
from inc_proto.limits import MAX_PRUNE_RANGES
from inc_proto.protocol.sending.feedback.in_flight import InFlight
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire import frames
from inc_proto.wire.data import COEFFICIENT_WIDTH, LOW_32, build_data, plain_header
from inc_proto.wire.frames import Kind

_RANGE_HEADER = len(frames.LIVE_RANGE.build({"first": 0, "dead_before": 0, "span": 0, "live": b""}))


class Framer:
    def __init__(self, settings: SenderSettings, seed: bytes) -> None:
        self._order = settings.field
        self._room = settings.packet_size
        self._random = Random(seed)
        self._unsent_ranges: deque[LiveRange] = deque()
        if settings.max_terms > 1:
            # numpy is a third of a sender's start-up time, and one receiver never needs it.
            from inc_proto.coding.fields import field_of_order

            self._field = field_of_order(settings.field)

    def data(self, planned: Sequence[Transmission], first: int, ack_last: bool) -> list[bytes]:
        """Frames numbered from `first`."""
        bodies = [
            self._frame(sent, number, False)
            if len(sent.terms) > 1
            else plain_header(number & LOW_32, sent.terms[0].packet) + sent.terms[0].payload
            for number, sent in enumerate(planned[:-1], first)
        ]
        return bodies + [self._frame(last, first + len(bodies), ack_last) for last in planned[-1:]]

    def _frame(self, transmission: Transmission, number: int, ack_now: bool) -> bytes:
        terms = transmission.terms
        if len(terms) == 1:
            return build_data(number, (terms[0].packet,), (1,), terms[0].payload, ack_now)
        # Scaling a whole sum changes nothing, so the first coefficient may as well be 1.
        draw, choices = self._random.random, self._order - 1
        coefficients = [1] * len(terms)
        if choices > 1:
            coefficients[1:] = [1 + int(draw() * choices) for _ in terms[1:]]
        total = self._field.combine(coefficients, [term.payload for term in terms])
        packets, width = [term.packet for term in terms], COEFFICIENT_WIDTH[self._order]
        keep = transmission.premixed
        return build_data(number, packets, coefficients, total, ack_now, keep, width)

    @staticmethod
    def poll(number: int, ack_now: bool = True) -> bytes:
        return frames.build(Kind.PRUNE, ack_now=int(ack_now), number=number & LOW_32, ranges=[])

    def prune(self, backlog: Backlog, in_flight: InFlight) -> bytes:
        """As much of the list of live packets as fits; the next frame goes on with the rest."""
        unsent = self._unsent_ranges
        if not unsent:
            max_span = min(8 * (self._room - _RANGE_HEADER), 1 << 15)
            travelling = (sent for _, sent in in_flight.numbered())
            for flow, live in enumerate(backlog.live_packets(travelling)):
                unsent += live_ranges(flow, live, backlog.next_sequence[flow], max_span)
        ranges: list[dict[str, object]] = []
        room = self._room
        while unsent and len(ranges) < MAX_PRUNE_RANGES:
            bits = frames.bitmap(unsent[0].live)
            room -= _RANGE_HEADER + len(bits)
            if room < 0:
                break
            ranges.append(unsent.popleft()._asdict() | {"live": bits})
        return frames.build(Kind.PRUNE, ack_now=0, number=in_flight.next & LOW_32, ranges=ranges)
