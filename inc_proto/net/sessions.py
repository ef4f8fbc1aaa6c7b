"""A sender's machine. A session's packet size is fixed, so a smaller MTU takes a new session."""

import asyncio
import secrets
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace

from inc_proto.errors import NetworkError, PeerRestartedError, TransferError
from inc_proto.limits import DEFAULT_MTU, MIN_MTU
from inc_proto.net.address import SocketAddress
from inc_proto.net.driver import Driver, log
from inc_proto.protocol.sending.peer import FINISHED
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.protocol.two_way import TwoWaySender
from inc_proto.wire.frames import SESSION_SIZE
from inc_proto.wire.keys import Key

# To try in turn where the system does not know the path's MTU. More steps would fit it closer, but
# each that fails costs about two seconds. 1280 is the least that IPv6 allows.
_STEPS = (DEFAULT_MTU, 1280, 1000, MIN_MTU)
_LATE_REFUSALS = 0.5  # Seconds in which a refusal may still be of the last session's datagrams.
_OF_THE_MOMENT = ("packet_size", "backlog", "peak_backlog")


class Sessions:
    """`route_mtu` gives the MTU of this host's route, if the system tells."""

    driver: Driver

    def __init__(
        self,
        settings: SenderSettings,
        key: Key,
        destination: SocketAddress,
        route_mtu: Callable[[], int | None],
    ) -> None:
        self._settings, self._key, self._destination = settings, key, destination
        self._route_mtu, self._time = route_mtu, asyncio.get_running_loop().time
        self._earlier: SenderStatistics | None = None  # Of sessions with a larger MTU.
        self._settled: set[str] = set()  # Receivers whose outcome came in one of those.
        self.machine = self._new_machine(self._fitting(settings.mtu))

    async def start(self, sock: socket.socket) -> None:
        self.driver = await Driver.start(self.machine, sock)
        self.driver.on_departure = lambda now: self.machine.departed(now)
        if self._settings.local:
            self.driver.identify = self._identify_link
        self.driver.run_beside(self._follow_mtu())
        self.driver.run_beside(self._give_notices())

    async def _give_notices(self) -> None:
        def notices() -> set[str]:
            peers = self.machine.peers.values()
            busy = {
                f"{p.name} is busy with another sender; waiting" for p in peers if p.busy_at > 0
            }
            return busy | {f"two hosts answer to {p.name}" for p in peers if p.has_twin}

        given: set[str] = set()

        def have_changed() -> bool:
            return notices() != given

        while True:
            await self.driver.wait(have_changed)
            for notice in notices() - given:
                log.warning("%s", notice)
            given = notices()

    def invite(self, name: str) -> None:
        self.machine.invite(name, self._time())
        self._settled.discard(name)
        self.driver.wake()

    def abort(self, name: str, error: TransferError | None = None) -> None:
        self.machine.abort(name, error or _aborted(name), self._time())
        self.driver.wake()

    def statistics(self) -> SenderStatistics:
        latest = self.machine.statistics()
        return _add_up(self._earlier, latest, self._settled) if self._earlier else latest

    def _identify_link(self, source: SocketAddress, _: bytes) -> SocketAddress:
        """A link that listens on every address may answer from another one of this host's."""
        return self._destination if source[1] == self._destination[1] else source

    def _new_machine(self, mtu: int) -> TwoWaySender:
        session, settings = secrets.token_bytes(SESSION_SIZE), replace(self._settings, mtu=mtu)
        machine = TwoWaySender(settings, self._key, session, self._destination, self._time())
        machine.explain_silence(lambda: self.driver.send_error)
        return machine

    def _fitting(self, mtu: int) -> int:
        return max(min(mtu, self._route_mtu() or mtu), MIN_MTU)

    async def _follow_mtu(self) -> None:
        driver = self.driver
        while True:
            await driver.wait(lambda: driver.too_large or self.machine.mtu_too_large)
            mtu = self.machine.settings.mtu
            if mtu == MIN_MTU:
                reason = f"path's MTU is below {MIN_MTU}, the least that will do"
                if driver.too_large:
                    raise NetworkError(f"the {reason}")
                name = self.machine.mtu_too_large.pop()
                self.abort(name, TransferError(f"{name}: its {reason}"))
                continue
            fitting = self._fitting(mtu)
            self._begin_again(fitting if fitting < mtu else _next_mtu(mtu))
            await asyncio.sleep(_LATE_REFUSALS)
            driver.too_large = False

    def _begin_again(self, mtu: int) -> None:
        """With no CLOSE, receivers take the new session for a sender that has restarted."""
        log.info("datagrams are too large for the path; going on with an MTU of %d", mtu)
        self._earlier = self.statistics()
        old, now = self.machine, self._time()
        self.machine = self._new_machine(mtu)
        for name, peer in old.peers.items():
            if peer.state in FINISHED:
                self._settled.add(name)
                self.machine.abort(name, peer.error or _aborted(name), now)
            reason = f"the stream to {name} must begin again, as the MTU fell to {mtu}"
            old.abort(name, PeerRestartedError(reason), now)
        old.poll(now)  # It ends whatever hung on those streams. Its frames are never sent.
        self.driver.replace_machine(self.machine)


def _aborted(name: str) -> TransferError:
    return TransferError(f"the stream to {name} was aborted")


def _next_mtu(mtu: int) -> int:
    return next((step for step in _STEPS if step < mtu), MIN_MTU)


def _add_up(
    earlier: SenderStatistics, latest: SenderStatistics, settled: set[str]
) -> SenderStatistics:
    """The statistics of two sessions as one. The `settled` receivers had no part in the latest."""
    total = replace(latest, peak_backlog=max(earlier.peak_backlog, latest.peak_backlog))
    for name in (field.name for field in fields(total) if field.name not in _OF_THE_MOMENT):
        if isinstance(count := getattr(latest, name), int | Counter):
            setattr(total, name, getattr(earlier, name) + count)
    total.receivers = dict(earlier.receivers)
    for name, flow in latest.receivers.items():
        if name not in settled:
            packets = earlier.receivers[name].packets + flow.packets
            total.receivers[name] = replace(flow, packets=packets)
    return total
