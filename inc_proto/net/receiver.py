"""The receiving half of the public API: accept a sender's stream, and read it in order."""

import asyncio
import functools
import os
import secrets
from typing import Self, Unpack

import inc_proto.coding.linear  # noqa: F401  Loading numpy in mid-session would stall it.
from inc_proto.errors import InputError, TransferError
from inc_proto.media.choice import MediumOptions, find_medium
from inc_proto.media.udp.address import AddressLike
from inc_proto.net.arguments import as_names, as_timeout
from inc_proto.net.connections import Connection, StreamTransport
from inc_proto.net.datagrams import DatagramReceiver, load_linear_repair
from inc_proto.net.driver import Driver, log
from inc_proto.net.feeds import HeardFeed
from inc_proto.net.keyfiles import KeyLike, key_for
from inc_proto.net.one_way.listening import Listening
from inc_proto.net.reading import Reading, move_on_from
from inc_proto.net.streams import ReceiveStream
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.receiving.heard import HeardListener
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.settings import DEFAULT_TIMEOUT
from inc_proto.protocol.statistics import ReceiverStatistics
from inc_proto.wire.cleartext import OTHER_SECRECY_ADVICE
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Outcome

_MORE_THAN_CORRUPTION = 4  # Handshake frames that fail their tag.


class Receiver:
    """Use it with `async with`. It serves one sender at a time.

    `listen` is a local address, or the group or broadcast address that the sender uses; or it is a
    `Medium`. With `one_way` it never transmits, and notes what it has taken in the folder `state`.
    """

    def __init__(
        self,
        name: str,
        listen: AddressLike | Medium,
        *,
        key: KeyLike | None = None,
        insecure: bool = False,
        interface: str | None = None,
        timeout: float | str | None = DEFAULT_TIMEOUT,
        wait_for_network: bool = False,
        one_way: bool = False,
        state: str | os.PathLike[str] | None = None,
        **options: Unpack[MediumOptions],
    ) -> None:
        (self.name,) = as_names([name])
        given = {"interface": interface, "wait_for_network": wait_for_network}
        self.medium = find_medium(listen, "for_receiver", given | options)
        self._key = key_for(self.medium, [name], key, insecure).for_receiver(name)
        self._timeout = as_timeout(timeout)
        if state is not None and not one_way:
            raise InputError("--state is for --one-way")
        self.one_way = Listening(name, self._key, self._timeout, state) if one_way else None
        self._entered = False

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was chosen if `listen` gave 0."""
        return self.medium.address

    async def __aenter__(self) -> Self:
        if self._entered:
            raise InputError("this Receiver has been entered already")
        self._driver = await Driver.open(self.medium)
        if self.one_way:
            self.one_way.open(self._driver)
            self._entered = True
            return self
        entropy, timeout = secrets.token_bytes(32), self._timeout
        self._machine = ReceiverMachine(self.name, self.medium, self._key, entropy, timeout=timeout)
        self._driver.run(self._machine)
        self._entered = True
        self._accepted: Inbox | None = None
        self._reading: Reading | None = None
        self._connection: StreamTransport | None = None
        self._driver.run_beside(self._warn_when_unheard())
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.one_way:
            self._entered = False
            await self.one_way.close()
            return
        machine, undelivered = self._machine, None
        try:
            machine.accepting = False
            if self._connection and error is None:
                undelivered = await self._connection.finish()
            if self._reading and error is None:
                self._reading.leave()
            if machine.inbox:
                machine.inbox.fail(TransferError("the receiver was stopped"))
            self._driver.wake()
            if not self._driver.muted:
                patience = 2 * machine.lingering()
                await self._driver.linger(lambda: machine.session is None, patience)
        finally:
            self._entered = False
            if self._connection:
                self._connection.abort()
            await self._driver.close()
        if undelivered:
            raise undelivered

    async def accept(self) -> ReceiveStream:
        """Wait, for as long as it takes, for the next sender's stream."""
        return ReceiveStream(await self._accept())

    async def accept_connection(self) -> Connection:
        """As `accept`, for both directions: an asyncio StreamReader and StreamWriter."""
        reading = await self._accept_with(Feature.WAY_BACK, "two-way streams")
        abort = functools.partial(reading.abort, "the connection was aborted")
        self._connection = StreamTransport(reading, "sender", abort)
        return self._connection.connection

    async def accept_datagrams(self) -> DatagramReceiver:
        """As `accept`, for datagrams."""
        load_linear_repair()
        if self.one_way:
            return HeardFeed(await self.one_way.accept("a feed", feed=True), self._driver)
        return DatagramReceiver(await self._accept_with(Feature.DATAGRAMS, "datagrams"))

    def hand_over(self) -> None:
        """Before leaving: keep an unfinished stream's sender waiting, for the next receiver."""
        if self._entered and not self.one_way:
            inbox = self._machine.inbox
            self._driver.muted = not inbox or inbox.outcome is Outcome.OPEN

    async def first_key_fits(self) -> bool:
        """Wait until a sender has been accepted, or one is calling that uses another key."""
        self._check_entered()

        def heard() -> bool:
            statistics = self.statistics()
            refused = not self.one_way and self._machine.invitations.other_secrecy
            return (
                statistics.sessions > 0 or statistics.wrong_key >= _MORE_THAN_CORRUPTION or refused
            )

        await self._driver.wait(heard)
        return self.statistics().sessions > 0

    def diagnosis(self) -> str | None:
        """What has lately been seen that keeps a sender away, in words for a user."""
        self._check_entered()
        if self.one_way:
            return self.one_way.machine.diagnosis
        seen, refusal = self._machine.invitations, self.medium.refusal()
        if seen.unanswered and refusal:
            return f"I hear the sender, but this host refuses my replies: {refusal}"
        if seen.unanswered:
            advice = self.medium.advice(seen.sender) or ", but it does not hear me"
            return f"I hear the sender{advice}"
        if seen.other_secrecy:
            return OTHER_SECRECY_ADVICE
        if seen.for_others:
            return f"a sender with this group's key was heard, but it does not call {self.name}"
        if seen.one_way:
            return "a one-way broadcast was heard; to take it, give --one-way"
        if self.statistics().wrong_key:
            return "one was heard that uses another key"
        is_radio = self.medium.capabilities.takes_turns or self.medium.learner
        return (is_radio and self.medium.advice(None).lstrip(",; ")) or None

    def report_heard(self, listener: HeardListener) -> None:
        """Have each transmission that later sessions hear reported, as for a reception log."""
        self._check_entered()
        (self.one_way.machine if self.one_way else self._machine).on_heard = listener

    def statistics(self) -> ReceiverStatistics:
        self._check_entered()
        statistics = (self.one_way.machine if self.one_way else self._machine).statistics()
        if learner := self.medium.learner:
            statistics.signal, statistics.rate = learner.figures(0)
        return statistics

    async def _accept(self) -> Reading:
        self._check_entered()
        if self.one_way:
            raise InputError("a one-way Receiver has no streams; it takes files or datagrams")
        if self._accepted:
            move_on_from(self._accepted.terms)
        await self._driver.wait(lambda: self._machine.inbox is not self._accepted)
        machine, driver, time = self._machine, self._driver, asyncio.get_running_loop().time
        session = machine.latest
        assert session is not None
        self._accepted = inbox = session.inbox

        def reverse() -> Outbox:
            return machine.reverse(session, time())

        self._reading = Reading(inbox, driver, self._timeout, reverse)
        return self._reading

    async def _accept_with(self, feature: Feature, what: str) -> Reading:
        reading = await self._accept()
        if feature not in reading.inbox.features:
            reason = f"{what} were expected, but the sender, or the link, is of release 0.1"
            reading.abort(reason)
            raise TransferError(reason)
        return reading

    async def _warn_when_unheard(self) -> None:
        seen = self._machine.invitations
        while True:
            await self._driver.wait(lambda: seen.surely_unheard)
            log.warning("%s", self.diagnosis())
            await self._driver.wait(lambda: not seen.surely_unheard)

    def _check_entered(self) -> None:
        if not hasattr(self, "_driver"):
            raise InputError("a Receiver must be entered with `async with` first")
