"""A medium: one station's way onto the channel. It is all that the protocol knows of the link.

The machines ask it what it can carry, when it has room, and how well each receiver hears. A driver
hands it their frames, and hands them what it hears. A `Layer` adds to any other medium.
"""

import sys
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from inc_proto.limits import DEFAULT_FRAME_SIZE
from inc_proto.protocol.machine import NEVER, Address, Batch, Machine
from inc_proto.protocol.timers import Timers
from inc_proto.scheduling.planner import Chances
from inc_proto.wire.extension import ALL_FEATURES, Feature


@dataclass
class Capabilities:
    """What a medium is like. It keeps these up to date as it learns."""

    frame_size: int = DEFAULT_FRAME_SIZE  # Bytes in the largest frame.
    overhead: int = 0  # Bytes that it adds to each, such as headers.
    frame_time: float = 0.0  # Seconds that a full frame takes, if it knows.
    turnaround: float = 0.0  # Seconds to change between sending and hearing; 0 for full duplex.
    # Stations speak in turn. All that is asked for is answered before the sender next has room.
    takes_turns: bool = False
    cleartext: bool = False  # Nothing on it may be encrypted.
    buffer: int = 0xFFFF  # Full frames that it can hold until this station reads them.
    congestible: bool = False  # It takes frames faster than it carries them: find its pace.
    private: bool = False  # Nothing leaves this host, so no key is needed.
    sounding_interval: float = NEVER  # Seconds between the reports that it needs of each receiver.
    features: Feature = ALL_FEATURES  # Those whose frames it passes on.
    timers: Timers = field(default_factory=Timers)


class Station(Protocol):
    """What an open medium reports to."""

    def received(self, frames: list[bytes], source: Address, age: float = 0.0) -> None:
        """Frames from one source, the last of which arrived `age` seconds ago."""

    def wake(self) -> None:
        """There is room again, or other news."""

    def fail(self, error: BaseException) -> None:
        """The medium is lost for good."""

    def run_beside(self, work: Coroutine[object, object, None]) -> None:
        """Run this until the station closes."""


class Learner(Protocol):
    """For a medium that learns the channel from authentic reports. Its airtimes are in seconds."""

    def note_report(self, flow: int, heard_at: float) -> None:
        """Its latest frame reached it at that time."""

    def learn(self, flow: int, mode: Chances, sent: int, heard: int) -> None:
        """Of so many frames of data in one of the modes that `states` gave, it heard so many."""

    def figures(self, flow: int) -> tuple[float | None, float | None]:
        """Its signal in dBm, and the bit rate that suits it."""


class Medium:
    """Subclass it, write `send`, and give what is heard to `station.received`.

    `time_scale` stretches every timer, for a slow link. The other arguments are `Capabilities`.
    """

    station: Station
    learner: Learner | None = None
    address = "this medium"  # As a user would write it.

    def __init__(self, time_scale: float = 1.0, **capabilities: Any) -> None:
        self.capabilities = Capabilities(timers=Timers().stretched(time_scale), **capabilities)

    def use_group_key(self, secret: bytes) -> None:
        """For a medium that can tell this group's frames from others' before the machine does."""

    async def open(self, station: Station) -> None:
        self.station = station

    async def close(self) -> None:
        """Release what `open` took."""

    def room(self, now: float) -> int:
        """How many frames `send` would take now."""
        return sys.maxsize

    def ready_at(self) -> float:
        """When there will be room; NEVER if it will wake the station then."""
        return -NEVER

    def send(self, batches: list[Batch], now: float) -> None:
        """It is called at every step, with or without frames, and at the latest by `deadline`."""
        raise NotImplementedError

    def deadline(self) -> float:
        return NEVER

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        """Of what was heard, the protocol's frames, and the name by which it knows their source."""
        return frames, source

    def states(self, names: Sequence[str], now: float) -> Sequence[Sequence[Chances]]:
        """For each state that the channel can be in, the modes: their airtime, and who hears.

        With none, the sender estimates reception from its ACKs.
        """
        return ()

    def state(self, ahead: int) -> int:
        """Which of `states` a frame will meet, if so many others are sent before it."""
        return 0

    def ask(self, flows: int) -> int:
        """In turns: these receivers are to answer what is being sent. Gives those newly asked."""
        return 0

    def waiting(self) -> int:
        """In turns: a bit mask of the receivers that have more to say."""
        return 0

    def answer_as(self, flow: int, frame: bytes) -> None:
        """In turns: this frame, just heard, is authentic, and this station is that flow."""

    def may_gather(self, is_bulk: bool) -> None:
        """While only bulk data comes, frames may wait a few milliseconds to be read together."""

    def frame_size_to(self, sender: Address) -> int:
        """The largest reply that would reach it, if that is less than the sender's own frames."""
        return sys.maxsize

    def shrink(self) -> bool:
        """Only small frames arrive. Lower `frame_size`, or return False."""
        return False

    def refusal(self) -> str | None:
        """Why frames have lately not left this host, if they have not."""
        return None

    def advice(self, heard: Address) -> str:
        """A clause on what else to check when no session begins, given who was heard, if anyone."""
        return ""


class Layer(Medium):
    """A medium on top of another, to which it leaves whatever it does not override."""

    def __init__(self, below: Medium) -> None:
        self.below, self.capabilities = below, below.capabilities
        self.learner = below.learner

    @property
    def address(self) -> str:  # type: ignore[override]
        return self.below.address

    def use_group_key(self, secret: bytes) -> None:
        self.below.use_group_key(secret)

    async def open(self, station: Station) -> None:
        self.station = station
        await self.below.open(station)

    async def close(self) -> None:
        await self.below.close()

    def room(self, now: float) -> int:
        return self.below.room(now)

    def ready_at(self) -> float:
        return self.below.ready_at()

    def send(self, batches: list[Batch], now: float) -> None:
        self.below.send(batches, now)

    def deadline(self) -> float:
        return self.below.deadline()

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        return self.below.receive(frames, source, now)

    def states(self, names: Sequence[str], now: float) -> Sequence[Sequence[Chances]]:
        return self.below.states(names, now)

    def state(self, ahead: int) -> int:
        return self.below.state(ahead)

    def ask(self, flows: int) -> int:
        return self.below.ask(flows)

    def waiting(self) -> int:
        return self.below.waiting()

    def answer_as(self, flow: int, frame: bytes) -> None:
        self.below.answer_as(flow, frame)

    def may_gather(self, is_bulk: bool) -> None:
        self.below.may_gather(is_bulk)

    def frame_size_to(self, sender: Address) -> int:
        return self.below.frame_size_to(sender)

    def shrink(self) -> bool:
        return self.below.shrink()

    def refusal(self) -> str | None:
        return self.below.refusal()

    def advice(self, heard: Address) -> str:
        return self.below.advice(heard)


def deliver(
    medium: Medium, machine: Machine, frames: list[bytes], source: Address, now: float
) -> bool:
    """True if the machine should now be polled."""
    frames, source = medium.receive(frames, source, now)
    return not (frames and machine.receive(frames, source, now))
