"""The sending half of the public API: a stream for each receiver, and content that they share."""

import asyncio
import secrets
from collections.abc import Iterable
from typing import Self, Unpack

from inc_proto.errors import DeliveryError, InputError, PeerAbortedError, TransferError
from inc_proto.limits import MAX_PARCELS_OUT
from inc_proto.media.choice import MediumOptions, find_medium
from inc_proto.media.udp.address import AddressLike
from inc_proto.net.arguments import as_integer, as_latency, as_names, as_rate, as_timeout
from inc_proto.net.connections import Connection, StreamTransport
from inc_proto.net.datagrams import DatagramSender, ForIp, load_linear_repair
from inc_proto.net.driver import Driver
from inc_proto.net.feeds import VIEWING, SharedFeed
from inc_proto.net.keyfiles import KeyLike, key_for
from inc_proto.net.one_way.broadcasting import Broadcasting
from inc_proto.net.reading import Reading
from inc_proto.net.sessions import Sessions
from inc_proto.net.streams import SendStream
from inc_proto.net.writing import Ending, Writing
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.sending.peer import Peer
from inc_proto.protocol.settings import DEFAULT_TIMEOUT, SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.wire.extension import Feature
from inc_proto.wire.tickets import KEY_SIZE, NO_KEY, read_ticket, seal_parcel


class Sender:
    """Use it with `async with`. Leaving the block closes the streams, or on an error aborts them.

    `to` is a link, a multicast group, a broadcast address or one receiver, as HOST:PORT;
    or it is a `Medium`.
    `rate` is in bits per second on the medium; without it, the sender finds the bottleneck.
    With `one_way`, nobody answers: it provides for `loss`, and with `repeat` goes on until stopped.
    """

    def __init__(
        self,
        names: Iterable[str],
        to: AddressLike | Medium,
        *,
        key: KeyLike | None = None,
        insecure: bool = False,
        rate: float | str | None = None,
        scheme: str | None = None,
        field: int = 2,
        mtu: int | None = None,
        interface: str | None = None,
        ttl: int = 1,
        port: int = 0,
        timeout: float | str | None = DEFAULT_TIMEOUT,
        wait_for_network: bool = False,
        repair: bool = True,
        one_way: bool = False,
        loss: float | None = None,
        repeat: bool = False,
        **options: Unpack[MediumOptions],
    ) -> None:
        self.names = as_names(names)
        if not isinstance(scheme, str | None):
            raise InputError(f"give the scheme by its name, not as {scheme!r}")
        field, rate, timeout = as_integer("the field", field), as_rate(rate), as_timeout(timeout)
        given = {
            "interface": interface,
            "wait_for_network": wait_for_network,
            "rate": rate,
            "mtu": None if mtu is None else as_integer("the MTU", mtu),
            "ttl": None if ttl == 1 else as_integer("the TTL", ttl),
            "port": as_integer("the port", port or 0) or None,
        }
        self.medium = find_medium(to, "for_sender", given | options)
        self.rate = rate  # In bits per second, if it was given.
        pace = None if self.medium.capabilities.frame_time else rate  # Such a medium keeps its own.
        self._settings = SenderSettings(self.names, scheme, field, pace, timeout, repair=repair)
        self._key = key_for(self.medium, self.names, key, insecure)
        for name in self.names:
            self._key.secret(name)
        if not one_way and (repeat or loss is not None):
            raise InputError(f"--{'repeat' if repeat else 'loss'} is for --one-way")
        self.one_way = Broadcasting(self._settings, self._key, loss, repeat) if one_way else None
        self._entered = False
        self._sessions: Sessions | None = None
        self._writings: dict[str, Writing] = {}
        self._streams: dict[Writing, SendStream] = {}
        self._connections: dict[str, StreamTransport] = {}

    async def __aenter__(self) -> Self:
        if self._entered:
            raise InputError("this Sender has been entered already")
        driver = await Driver.open(self.medium)
        self._entered = True
        if self.one_way:
            self.one_way.open(driver)
        else:
            self._sessions = Sessions(self._settings, self._key, driver)
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.one_way:
            self._entered = False
            await self.one_way.close()
            return
        sessions = self._running()
        try:
            if error is None:
                await self._close_streams()
        finally:
            try:
                for connection in list(self._connections.values()):
                    connection.abort()
                for name in self.names:
                    self.abort(name)
                timers = self.medium.capabilities.timers
                patience = max(2 * timers.keep_alive, timers.least_timeout)
                await sessions.driver.linger(lambda: sessions.machine.finished, patience)
                if self.medium.capabilities.takes_turns:  # It may hold the last burst.
                    await sessions.driver.linger(lambda: self.medium.deadline() == NEVER, patience)
            finally:
                self._entered = False
                await sessions.driver.close()

    async def open(self, name: str) -> SendStream:
        """Wait for a receiver to join. After a stream has ended or failed, this gives a new one."""
        writing = await self._open(name)
        return self._streams.setdefault(writing, SendStream(writing))

    async def open_connection(self, name: str) -> Connection:
        """As `open`, for a stream in both directions: an asyncio StreamReader and StreamWriter."""
        writing = await self._open_with(name, Feature.WAY_BACK, "two-way streams")

        def abort() -> None:
            if self._writings.get(name) is writing:
                self.abort(name)

        self._connections[name] = StreamTransport(writing, name, abort)
        return self._connections[name].connection

    async def open_datagrams(
        self,
        name: str,
        latency: float | str | None = None,
        *,
        fair: bool = False,
        **ip: Unpack[ForIp],
    ) -> DatagramSender:
        """As `open`, for datagrams. `latency` is the delay allowed on top of the path's own.

        With `fair`, lanes take turns and their queues are kept short, as IP traffic needs.
        `latency` then sizes those queues, and a datagram that has left them is never given up.
        """
        rules = QueueRules(as_latency(latency), fair, **ip)
        load_linear_repair()
        writing = await self._open_with(name, Feature.DATAGRAMS, "datagrams")
        return DatagramSender(writing, rules)

    def share_feed(self, latency: float | None) -> SharedFeed:
        """For `Feed`, as is `open_viewer`."""
        return SharedFeed(self._running().driver, latency)

    async def open_viewer(self, name: str, feed: SharedFeed) -> DatagramSender:
        """A receiver that cannot share the feed gets a flow of its own."""
        writing = await self._open_with(name, Feature.DATAGRAMS, "datagrams")
        if VIEWING in writing.outbox.features:
            return feed.admit(writing)
        return DatagramSender(writing, QueueRules(feed.latency))

    @property
    def parcel_size(self) -> int:
        """The most bytes that `share` takes at once."""
        return self._running().machine.shared.most_bytes

    def uncollected_parcels(self, name: str) -> int:
        self.check_serves(name)
        machine = self._running().machine
        return machine.shared.uncollected(machine.peers[name].flow)

    def share(self, content: bytes, names: Iterable[str]) -> bytes:
        """Broadcast content once for these receivers. Each collects it with the ticket."""
        flows = [flow for name in names if (flow := self._sharing_flow(name)) is not None]
        parcels = self._running().machine.shared
        if not 1 <= len(content) <= parcels.most_bytes:
            raise InputError(f"a parcel holds 1 to {parcels.most_bytes} bytes, not {len(content)}")
        if not all(map(parcels.has_room, flows)):
            raise InputError(f"a receiver has {MAX_PARCELS_OUT} parcels to collect already")
        key = NO_KEY if self.medium.capabilities.cleartext else secrets.token_bytes(KEY_SIZE)
        sealed, ticket = seal_parcel(parcels.next_id, key, content)
        parcels.add(sealed, flows)
        self._running().driver.wake()
        return ticket

    def share_again(self, ticket: bytes, name: str) -> bool:
        """Add a receiver to a parcel. False if that is off the air, or the receiver has no room."""
        flow, sessions = self._sharing_flow(name), self._running()
        sessions.driver.wake()
        return flow is not None and sessions.machine.shared.join(read_ticket(ticket).parcel, flow)

    def abort(self, name: str) -> None:
        """Give up on one receiver, unless it is done, and tell it so. The others go on."""
        self.check_serves(name)
        self._running().abort(name)
        self._forget(name)

    def statistics(self) -> SenderStatistics:
        return (self.one_way or self._running()).statistics()

    def check_serves(self, name: str) -> None:
        if not self.one_way:
            self._running()
        if name not in self.names:
            raise InputError(f"{name!r} is not one of this sender's receivers")

    async def _open(self, name: str) -> Writing:
        self.check_serves(name)
        sessions = self._running()
        if name in self._writings:
            await self._writings[name].until_closed()
        sessions.driver.check()

        def peer() -> Peer:  # The machine may be replaced meanwhile.
            return sessions.machine.peers[name]

        untold = None if name in self._writings else peer().error
        sessions.invite(name)
        await sessions.driver.wait(lambda: peer().error or peer().outbox)
        if error := peer().error:
            raise error
        machine, outbox, time = sessions.machine, peer().outbox, asyncio.get_running_loop().time
        assert outbox is not None
        if (last := self._writings.get(name)) and last.outbox is outbox:
            return last

        def give_up(error: TransferError) -> None:
            if peer().outbox is outbox:
                sessions.abort(name, error)

        def reverse() -> Reading:
            return Reading(machine.reverse(outbox, time()), sessions.driver, self._settings.timeout)

        self._forget(name)
        ending = Ending(name, self._settings.timeout, give_up)
        self._writings[name] = Writing(outbox, sessions.driver, ending, reverse)
        if isinstance(untold, PeerAbortedError):
            self._writings[name].give_up_if_unread(untold)
        return self._writings[name]

    async def _open_with(self, name: str, feature: Feature, what: str) -> Writing:
        writing = await self._open(name)
        if writing.in_use:
            raise InputError(f"{name} has a stream open already; close or abort that first")
        if feature not in writing.outbox.features:
            self.abort(name)
            raise _too_old(name, what)
        return writing

    def _forget(self, name: str) -> None:
        if writing := self._writings.pop(name, None):
            self._streams.pop(writing, None)
        self._connections.pop(name, None)

    def _sharing_flow(self, name: str) -> int | None:
        """None if its stream has failed, which the next call on that stream will say."""
        self.check_serves(name)
        peer, stream = self._running().machine.peers[name], self._writings.get(name)
        if not stream or not stream.is_open:
            return None
        if Feature.PARCELS not in stream.outbox.features:
            raise _too_old(name, "shared content")
        return peer.flow

    def _running(self) -> Sessions:
        if self.one_way:
            raise InputError("a one-way Sender has no streams; use send_files or a Feed")
        if not self._sessions:
            raise InputError("a Sender must be entered with `async with` first")
        return self._sessions

    async def _close_streams(self) -> None:
        """Errors that a call on the stream has already raised are not raised again."""
        ends = self._writings | self._connections
        results = await asyncio.gather(*(end.finish() for end in ends.values()))
        if failures := {name: error for name, error in zip(ends, results, strict=True) if error}:
            raise DeliveryError(failures)


def _too_old(name: str, what: str) -> InputError:
    return InputError(f"{name} cannot take {what}: it, or the link, is of release 0.1")
