"""802.11 over any medium that carries a card's raw frames: headers, rates and pace."""

from collections import deque
from collections.abc import Sequence

from inc_proto.channel.wifi_rates import BIT_RATES, HEADER_AND_CHECKSUM, SENSITIVITIES, airtime
from inc_proto.errors import ProtocolError
from inc_proto.media.wifi.rates import Rate, Rates
from inc_proto.protocol.machine import Address, Batch
from inc_proto.protocol.medium import Capabilities, Layer, Medium, Station
from inc_proto.protocol.timers import Timers
from inc_proto.scheduling.planner import Chances
from inc_proto.wire.wifi import (
    NO_SIGNAL,
    SOURCE_PLACE,
    Notes,
    dot11_header,
    injected_header,
    link_name,
    parse_radiotap,
    split_dot11,
)

# Seconds of frames that wait in the card. Fewer leave it idle when this host is late; more make
# each choice of rate older by the time that the frame goes.
_LEAD = 0.004
_RECENT = 256  # Frames remembered, to know one that several cards have heard.
_TIMERS = Timers(silence=1.0)  # A fade at a slow walk can last half a second.


class Wifi(Layer):
    _busy_until: float  # When the frames that the card has been given will have left.

    def __init__(
        self,
        below: Medium,
        frame_size: int,
        allowed: Sequence[int],
        is_sender: bool,
        cards: int = 1,
    ) -> None:
        super().__init__(below)
        private = below.capabilities.private
        self.capabilities = Capabilities(
            frame_size, HEADER_AND_CHECKSUM, private=private, timers=_TIMERS
        )
        self._allowed, self._is_sender = allowed, is_sender
        self._recent: deque[bytes] | None = deque(maxlen=_RECENT) if cards > 1 else None
        self.use_group_key(b"")
        self._forget()

    @property
    def address(self) -> str:  # type: ignore[override]
        return f"wifi://{self.below.address}" if self.capabilities.private else self.below.address

    def use_group_key(self, secret: bytes) -> None:
        self._link = link_name(secret)
        self.awaited_source = dot11_header(self._link, self._is_sender, Notes(0))[SOURCE_PLACE]

    async def open(self, station: Station) -> None:
        self._forget()
        await super().open(station)

    def room(self, now: float) -> int:
        free = now + _LEAD - max(self._busy_until, now)
        # The planner has yet to choose. It is likely to keep the rate, or take the next one down.
        likely = [mode.airtime for mode in self._rates.modes if mode.mcs <= self._last_mcs]
        wanted = int(free / min(likely, default=_LEAD / 4)) + 1 if free >= _LEAD / 4 else 0
        return min(wanted, self.below.room(now))

    def ready_at(self) -> float:
        return max(self._busy_until - _LEAD / 2, self.below.ready_at())

    def states(self, names: Sequence[str], now: float) -> Sequence[Sequence[Rate]]:
        return [self._rates.forecast(len(names), max(self._busy_until, now) + _LEAD / 2)]

    def send(self, batches: list[Batch], now: float) -> None:
        raw = [Batch(self._wrapped(batch, now), batch.to) for batch in batches]
        self.below.send(raw, now)

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        frames, source = self.below.receive(frames, source, now)
        return [
            body for frame in frames if (body := self._unwrapped(frame, now)) is not None
        ], source

    def frame_size_to(self, sender: Address) -> int:
        return self.capabilities.frame_size

    def may_gather(self, is_bulk: bool) -> None:
        """Never: each request for the signal must be answered while that is fresh."""

    def shrink(self) -> bool:
        return False

    def advice(self, heard: Address) -> str:
        if self.capabilities.private:
            return self.below.advice(heard) if heard or self._is_sender else ""
        if self._is_sender:
            return ", on the same channel, and that both cards can inject frames"
        if heard:
            return ", but it does not hear me; check that this card can inject on this channel"
        return "; check that both cards are on one channel, and that the keys are of one group"

    # These three are its `Learner`.

    def note_report(self, flow: int, heard_at: float) -> None:
        if notes := self._latest_notes.get(flow):
            self._rates.take_notes(flow, notes, heard_at)

    def learn(self, flow: int, mode: Chances, sent: int, heard: int) -> None:
        self._rates.learn(flow, mode, sent, heard)

    def figures(self, flow: int) -> tuple[float | None, float | None]:
        if self._is_sender:
            return self._rates.figures(flow)
        return None if self._heard.signal == NO_SIGNAL else self._heard.signal, self._heard_rate

    def _forget(self) -> None:
        self.learner, self._rates = self, Rates(self._allowed, self.capabilities)
        self._busy_until, self._last_mcs = 0.0, 0
        self._latest_notes: dict[int, Notes] = {}  # By the flow that a frame claims to be of.
        self._heard = Notes(0)  # What a receiver tells of the last frame that it heard.
        self._heard_rate: float | None = None

    def _wrapped(self, batch: Batch, now: float) -> list[bytes]:
        wrapped, self._busy_until = [], max(self._busy_until, now)
        modes = self._rates.modes
        choices = [modes[at].mcs for at in batch.modes] or [self._unplanned_mcs()] * len(
            batch.frames
        )
        for frame, mcs in zip(batch.frames, choices, strict=True):
            header = dot11_header(self._link, not self._is_sender, self._heard._replace(mcs=mcs))
            wrapped.append(injected_header(mcs) + header + frame)
            bit_rate = self._rates.bit_rates.get(mcs, BIT_RATES[mcs])
            self._busy_until += airtime(len(frame), bit_rate)
            if len(frame) > self.capabilities.frame_size // 4:
                self._last_mcs = mcs
        return wrapped

    def _unplanned_mcs(self) -> int:
        """A reply goes at a rate that any card must hear, if the way back is like the way here."""
        signal = self._heard.signal if self._heard.signal != NO_SIGNAL else SENSITIVITIES[0]
        fitting = (mcs for mcs in self._allowed if SENSITIVITIES[mcs] <= signal)
        return max(fitting, default=min(self._allowed))

    def _unwrapped(self, raw: bytes, now: float) -> bytes | None:
        """None if it is not for this station. The machine counts an empty frame as junk."""
        try:
            radiotap = parse_radiotap(raw)
            if radiotap.is_own or radiotap.frame[SOURCE_PLACE] != self.awaited_source:
                return None
            notes, body = split_dot11(radiotap.frame)
        except ProtocolError:
            return b""
        signal = NO_SIGNAL if radiotap.signal is None else radiotap.signal
        if self._recent is not None:
            if (tag := body[-12:]) in self._recent:
                self._heard = self._heard._replace(signal=max(self._heard.signal, signal))
                return None
            self._recent.append(tag)
        if self._is_sender:
            self._latest_notes[body[1] if len(body) > 1 else 0] = notes
            took = airtime(len(body), radiotap.bit_rate or BIT_RATES[0])
            self._busy_until += took if self._busy_until > now else 0
        else:
            is_wrong = radiotap.bit_rate and radiotap.mcs != notes.mcs
            wrong_rate = (
                min(round(radiotap.bit_rate / 5e5), 255) if is_wrong and radiotap.bit_rate else 0
            )
            self._heard, self._heard_rate = Notes(0, signal, wrong_rate), radiotap.bit_rate
        return body
