"""The receiving side of a session, in either direction: authenticate, decode and acknowledge."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import lt
from typing import NamedTuple

from inc_proto.coding.decoder import Decoder
from inc_proto.coding.packets import (
    SEQUENCE_BITS,
    SEQUENCE_MASK,
    LiveRange,
    flow_of,
    nearest,
    packet_id,
)
from inc_proto.errors import IncProtoError, PeerAbortedError, ProtocolError
from inc_proto.limits import MAX_ACK_SPAN, MAX_WINDOW, decoder_bounds
from inc_proto.protocol.dialects import dialect_of
from inc_proto.protocol.machine import NEVER, Address, Backoff
from inc_proto.protocol.medium import Capabilities
from inc_proto.protocol.receiving.heard import HeardListener, HeardNumbers
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.receiving.repair import RepairDecoder
from inc_proto.wire import frames
from inc_proto.wire.agreement import ACK_EVERY, Terms
from inc_proto.wire.data import (
    COEFFICIENT_WIDTH,
    DATA_KIND,
    LOW_32,
    Data,
    packing_overhead,
    parse_data,
    parse_plain,
)
from inc_proto.wire.extension import (
    NUMBERED,
    Feature,
    Feed,
    Numbered,
    Poll,
    Repair,
    Shared,
    Status,
    parse_numbered,
)
from inc_proto.wire.frames import Fields, Kind, Outcome
from inc_proto.wire.reports import LONGEST_DELAY, Report
from inc_proto.wire.sealing import AckSeal, FrameSeal

_ROUND_TRIP_SHARE = 1 / 16  # On a long path, an ACK may wait this much longer unnoticed.
_SPAN_IN_TURNS = 384  # Three of the longest bursts.


class Layout(NamedTuple):
    """What a session's frames are like, and where its numbers begin. A WELCOME has these fields."""

    packet_size: int
    first_sequence: int
    field: int = 2
    max_terms: int = 1
    flow: int = 0
    epoch: int = 0
    number: int = 0  # Of the frame that began it.
    session: bytes = b""


class ReceiveSession:
    def __init__(
        self,
        layout: Layout,
        seal: FrameSeal,
        terms: Terms,
        medium: Capabilities,
        sender: Address,
        now: float,
    ) -> None:
        self.id, self.flow, self.sender = layout.session, layout.flow, sender
        self.heard_at = self.finished_at = now
        self.closed = False
        self.invited = False  # By the last HELLO: the sender is not hearing our ACKs.
        self.on_heard: HeardListener | None = None
        self.inbox = Inbox(terms, layout.packet_size, layout.first_sequence)
        self.inbox.parcels.dense = medium.takes_turns
        self.heard = HeardNumbers(layout.epoch, layout.number, now, terms.ack_every)
        self._layout, self._seal, self._medium = layout, seal, medium
        self._features, self._dialect = terms.features, dialect_of(terms)
        # With one packet in each frame, nothing that is overheard can ever help.
        self.decoder = None
        capacity, self._most_sums = decoder_bounds(layout.packet_size, self._dialect.extended)
        if layout.max_terms > 1:
            from inc_proto.coding.fields import field_of_order  # numpy is slow to load.

            self.decoder = Decoder(field_of_order(layout.field), capacity, layout.flow)
        self._repair = None
        if Feature.REPAIR in terms.features:
            self._repair = RepairDecoder(layout.first_sequence)
        self._ack_seal, self._ack_counter = AckSeal(terms.keys.ack), layout.epoch
        self._ack_every, self._round_trip = terms.ack_every, terms.round_trip
        stretched = medium.timers.ack_delay * terms.ack_every / ACK_EVERY
        self._ack_delay = max(stretched, _ROUND_TRIP_SHARE * terms.round_trip)
        # At high rates, ACKs come this far apart, or four times as many frames.
        self._ack_spacing = medium.timers.ack_delay / 3
        self._ack_due, self._acked_at = NEVER, now
        self._news, self._news_left = Backoff(), 0
        self._reported_limit, self._reported_next = self.inbox.limit, self.inbox.next

    def acknowledge_now(self, now: float) -> None:
        self._ack_due = now

    def accept(self, frame: bytes, source: Address, now: float) -> None:
        """Act on one frame, or raise ProtocolError and change nothing."""
        ack_now, is_data = False, True
        if frame[0] == DATA_KIND:
            data = parse_data(frame)
            number = self._authenticate(frame, data.number)
            if not self._decode(data, now):
                return
            ack_now = data.ack_now
        elif frame[0] in NUMBERED:
            fields = parse_numbered(frame)
            number = self._authenticate(frame, fields.number)
            if isinstance(fields, Poll) and self._dialect.extended:
                ack_now, is_data = bool(fields.flows >> self.flow & 1), False
            elif not self._decode_linear(fields, number, now):
                return
        else:
            # The tag comes first, so that a stranger's bytes never reach the slower parser.
            number = self._authenticate(frame, int.from_bytes(frame[frames.NUMBER_PLACE[frame[0]]]))
            ack_now, is_data = self._control(*frames.parse(frame)), False
        self._heard((number,), source, now, is_data)
        if ack_now:
            self._ack_due = now

    def accept_run(self, run: list[bytes], source: Address, now: float) -> bool:
        """Take new DATA frames with the same flags at once, which is faster; or change nothing."""
        if plain := parse_plain(run, self._layout.packet_size):
            truncated, coded = plain[0], []
        elif self.decoder is None or self._layout.field == 257:  # Its sums may yet prove malformed.
            return False
        else:
            try:
                coded = [self._checked(parse_data(frame)) for frame in run]
            except ProtocolError:
                return False
            truncated = [data.number for data in coded]
        first = self.heard.new_number(truncated[0])
        is_in_order = truncated[-1] <= truncated[0] + MAX_ACK_SPAN and all(
            map(lt, truncated, truncated[1:])
        )
        if first is None or first <= self.heard.highest or not is_in_order:
            return False
        numbers = list(map((first - truncated[0]).__add__, truncated))
        if not self._seal.verify_run(run, numbers):
            return False
        learned: dict[int, bytes] | None = plain[1] if plain else None
        if (decoder := self.decoder) is not None:
            if plain:
                learned = decoder.add_plain(plain[1])
            elif decoder.has_room(len(run)) and decoder.unsolved + len(run) < self._most_sums:
                sums = (decoder.add(d.packets, d.coefficients, d.payload, d.keep) for d in coded)
                learned = dict(chain.from_iterable(sums))
        if learned is None:
            return False
        self._deliver(learned.items(), now)
        self._heard(numbers, source, now, True)
        if any(data.ack_now for data in coded):
            self._ack_due = now
        return True

    def end(self, error: IncProtoError) -> None:
        """The error counts only if the stream has no outcome yet."""
        self.closed = True
        if self.inbox.outcome is Outcome.OPEN:
            self.inbox.error = self.inbox.error or error

    def ack(self, now: float) -> bytes | None:
        """An ACK, if one is due."""
        inbox = self.inbox
        if inbox.news and inbox.outcome is not Outcome.OPEN:
            self.finished_at = now
        if self._has_news():
            # Nothing acknowledges news, so it is repeated, unless the writer polls for it.
            timers = self._medium.timers
            polled_for = timers.news_poll < NEVER and inbox.outcome is not Outcome.FAILED
            inbox.news, self._news_left = False, 1 if polled_for else self._dialect.news_repeats
            interval = max(self._ack_spacing, self._round_trip / 8)
            self._news.start(now, interval, timers.longest_repeat)
        if now < self.ack_due():
            return None
        if self._news.fire(now):
            self._news_left -= 1
            if not self._news_left:
                self._news.stop()
        inbox.parcels.news = False
        self._acked_at = now
        self._ack_due, self._reported_limit = NEVER, inbox.limit
        self._ack_counter += 1
        return self._ack_seal.seal(self.flow, self._ack_counter - 1, self._report(now))

    def ack_due(self) -> float:
        if self._has_news() or self.heard.unreported >= max(4 * ACK_EVERY, self._ack_every):
            return self._acked_at
        room_due = self._acked_at + self._ack_delay if self.inbox.parcels.news else NEVER
        return min(self._ack_due, self._news.due, room_due)

    def _has_news(self) -> bool:
        """The sender may be waiting for just this, and sending nothing that would draw an ACK."""
        inbox = self.inbox
        was_held_back = self._reported_limit - inbox.next < 8 * ACK_EVERY
        return inbox.news or (was_held_back and inbox.limit >= self._reported_limit + ACK_EVERY)

    def _report(self, now: float) -> bytes:
        heard, inbox = self.heard, self.inbox
        span, missing = heard.report()
        if self._medium.takes_turns:  # Its frames are small. What goes unreported counts as lost.
            span, missing = min(span, _SPAN_IN_TURNS), missing >> max(span - _SPAN_IN_TURNS, 0)
        return Report(
            outcome=Outcome.CLOSED if self.closed else inbox.outcome,
            highest=heard.highest & LOW_32,
            delay=min(max(int((now - heard.highest_at) * 1e4), 0), LONGEST_DELAY),
            disorder=heard.disorder,
            next=inbox.next & LOW_32,
            room=inbox.limit - inbox.next,
            span=span,
            missing=missing,
            note=inbox.note,
            parcels=inbox.parcels.report(),
            status=self._status() if Feature.STATUS in self._features else None,
        ).build()

    def _status(self) -> dict[int, int]:
        """The count costs bytes, so it is given only when nothing else shows progress."""
        inbox, earlier = self.inbox, self._reported_next
        self._reported_next = inbox.next
        if inbox.feed:
            return {Status.FEED: inbox.feed.next}
        if inbox.left:
            return {Status.LEFT: inbox.taken}
        return {Status.TAKEN: inbox.taken} if inbox.taken and inbox.next == earlier else {}

    def _authenticate(self, frame: bytes, truncated: int) -> int:
        number = self.heard.new_number(truncated)
        if number is None or not self._seal.verify(frame, number):
            raise ProtocolError("a frame is repeated, stale or not authentic")
        return number

    def _heard(self, numbers: Sequence[int], source: Address, now: float, is_data: bool) -> None:
        if numbers[0] > self.heard.highest:
            self.sender = source
        self.heard.add(numbers, now)
        if self.on_heard:
            for number in numbers:
                self.on_heard(self.id, number, 1)
        self.heard_at = now
        if self.heard.unreported >= self._ack_every:
            self._ack_due = min(self._ack_due, self._acked_at + self._ack_spacing)
        elif self._ack_due == NEVER and self._is_worth_an_ack(is_data):
            self._ack_due = now + self._ack_delay

    def _is_worth_an_ack(self, is_data: bool) -> bool:
        """An extended sender asks when it must know sooner. Slow radios are half duplex."""
        has_enough = is_data and 2 * self.heard.unreported >= self._ack_every
        return has_enough or not self._dialect.extended or self._medium.takes_turns

    def _checked(self, data: Data) -> Data:
        _, packets, coefficients, payload, _, _, width = data
        longest = self._layout.packet_size
        if len(packets) > 1:
            longest += packing_overhead(self._layout.field, longest)
            agreed = (
                len(packets) <= self._layout.max_terms
                and width == COEFFICIENT_WIDTH[self._layout.field]
            )
            if not agreed or max(coefficients) >= self._layout.field:
                raise ProtocolError("a sum is not of the kind that WELCOME named")
        if len(payload) > longest:
            raise ProtocolError("a payload is longer than WELCOME allows")
        return data

    def _decode(self, data: Data, now: float) -> bool:
        """False if there is no room, in which case the frame must count as lost."""
        _, packets, coefficients, payload, _, keep, _ = self._checked(data)
        if self.decoder is None:
            learned = [(packets[0], payload)]
        elif self.decoder.full or (keep and self.decoder.unsolved >= self._most_sums):
            return False
        else:
            learned = self.decoder.add(packets, coefficients, payload, keep)
        self._deliver(learned, now)
        return True

    def _decode_linear(self, frame: Numbered, number: int, now: float) -> bool:
        """As `_decode`, for the frames of linear repair."""
        if isinstance(frame, Shared) and Feature.PARCELS in self._features:
            return not frame.flows >> self.flow & 1 or self.inbox.parcels.add(frame, number)
        if isinstance(frame, Feed) and Feature.FEEDS in self._features:
            feed = self.inbox.feed  # Until its ticket comes, a viewer loses the feed's frames.
            return not frame.flows >> self.flow & 1 or bool(feed and feed.take(frame, number, now))
        if not isinstance(frame, Repair) or not self._repair:
            raise ProtocolError("a frame that WELCOME did not allow")
        if len(frame.payload) > self._layout.packet_size:
            raise ProtocolError("a payload is longer than WELCOME allows")
        first = nearest(frame.first, self.inbox.next, SEQUENCE_BITS)
        if flow_of(frame.first) != self.flow or first + frame.last >= self.inbox.limit:
            return True
        revealed = self._repair.add(first, frame.last + 1, number, frame.payload)
        self._spread(revealed or [], now)
        return revealed is not None

    def _own(self, learned: Iterable[tuple[int, bytes]]) -> dict[int, bytes]:
        """By sequence number, those of its own flow that repair or the application can use."""
        flow, oldest = self.flow, self.inbox.next - MAX_WINDOW
        span = self.inbox.limit - oldest
        return {
            oldest + offset: payload
            for packet, payload in learned
            if packet >> SEQUENCE_BITS == flow
            and (offset := (packet - oldest) & SEQUENCE_MASK) < span
        }

    def _deliver(self, learned: Iterable[tuple[int, bytes]], now: float) -> None:
        if own := self._own(learned):
            self.inbox.add(own, now)
            if self._repair:
                self._spread(self._repair.learn(own), now)

    def _spread(self, revealed: list[tuple[int, bytes]], now: float) -> None:
        """What elimination reveals may solve a stored sum, and that may reveal more in turn."""
        assert self._repair is not None
        for sequence, payload in revealed:  # The list grows meanwhile.
            self.inbox.add({sequence: payload}, now)
            if self.decoder is not None and not self.decoder.full:
                learned = self.decoder.add([packet_id(self.flow, sequence)], [1], payload)
                if own := self._own(learned[1:]):
                    revealed += [*own.items(), *self._repair.learn(own)]
        self._repair.follow(self.inbox.next)

    def _control(self, kind: Kind, fields: Fields) -> bool:
        """Act on a frame that is not DATA, and say whether it asks for an ACK."""
        if kind is Kind.PRUNE:
            if self.decoder is not None:
                self.decoder.prune(
                    LiveRange(at.first, at.dead_before, at.span, frames.bitmap_value(at.live))
                    for at in fields.ranges
                )
            return bool(fields.ack_now)
        if kind is Kind.HELLO:
            self.invited = any(invited.flow == self.flow for invited in fields.invitations)
            return self.invited
        if kind is Kind.WELCOME:
            return bool(fields.flow == self.flow)
        if fields.flows >> self.flow & 1:
            self.end(PeerAbortedError("the sender gave up before the end"))
        return self.closed
