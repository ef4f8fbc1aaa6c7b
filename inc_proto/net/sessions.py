"""A sender's machine. A session's packet size is fixed, so a smaller MTU takes a new session."""

import asyncio
import secrets
from collections import Counter
from dataclasses import fields, replace

from inc_proto.errors import PeerRestartedError, TransferError
from inc_proto.net.driver import Driver, log
from inc_proto.notices import Notices
from inc_proto.protocol.sender import SenderMachine
from inc_proto.protocol.sending.peer import FINISHED
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.wire.frames import SESSION_SIZE
from inc_proto.wire.keys import Key

_NOTICE_MEMORY = 30.0  # Seconds that a fault must have been over before it is news again.
_OF_THE_MOMENT = ("packet_size", "backlog", "peak_backlog")


class Sessions:
    def __init__(self, settings: SenderSettings, key: Key, driver: Driver) -> None:
        self._settings, self._key, self.driver = settings, key, driver
        self._time = asyncio.get_running_loop().time
        self._earlier: SenderStatistics | None = None  # Of sessions with larger frames.
        self._settled: set[str] = set()  # Receivers whose outcome came in one of those.
        self._notices = Notices(log, _NOTICE_MEMORY, self._time)
        self._begin()
        driver.before_each_step(self._follow_machine)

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

    def _begin(self) -> None:
        session, medium = secrets.token_bytes(SESSION_SIZE), self.driver.medium
        self.machine = SenderMachine(self._settings, medium, self._key, session, self._time())
        self.driver.on_departure = self.machine.session.out.departures.restamp
        self.driver.run(self.machine)

    def _follow_machine(self) -> bool:
        medium, machine = self.driver.medium, self.machine
        for notice in sorted(machine.notices()):
            self._notices.warn(notice)
        if (hard_of_hearing := machine.session.hear_only_small_frames) and not medium.shrink():
            name = hard_of_hearing.pop()
            reason = "its path's MTU is below the least that will do"
            self.abort(name, TransferError(f"{name}: {reason}"))
        if medium.capabilities.frame_size < machine.settings.frame_size:
            self._begin_again()
        return True

    def _begin_again(self) -> None:
        """With no CLOSE, receivers take the new session for a sender that has restarted."""
        self._earlier = self.statistics()
        old, now = self.machine, self._time()
        self._begin()
        for name, peer in old.peers.items():
            if peer.state in FINISHED:
                self._settled.add(name)
                self.machine.abort(name, peer.error or _aborted(name), now)
            reason = f"the stream to {name} must begin again, as the MTU fell"
            old.abort(name, PeerRestartedError(reason), now)
        old.poll(now)  # It ends whatever hung on those streams. Its frames are never sent.


def _aborted(name: str) -> TransferError:
    return TransferError(f"the stream to {name} was aborted")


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
