"""An emulated lossy broadcast link, on a socket."""

import contextlib
import copy
import functools
import ipaddress
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import NamedTuple, Self

from inc_proto.channel.fading import FadingChannel
from inc_proto.channel.files import load_channel
from inc_proto.channel.model import Channel
from inc_proto.errors import InputError
from inc_proto.link import fading
from inc_proto.link.machine import REPLIES, LinkMachine, LinkSettings
from inc_proto.media.udp.address import AddressLike, Endpoint, SocketAddress
from inc_proto.media.udp.medium import UdpListener
from inc_proto.media.wifi.medium import EMULATED
from inc_proto.net.arguments import as_integer, as_names, as_rate, as_seconds
from inc_proto.net.driver import Driver
from inc_proto.protocol.statistics import LinkStatistics
from inc_proto.wire.keys import check_names


class Link:
    """Use it with `async with`, and give its `address` to a Sender as `to`.

    `receivers` says where each one listens, in the channel's order. `rate` is in bits per second
    and `delay` is one way. `half_duplex` is the turnaround time of a radio channel that all share.
    With a channel such as `fading:12@1Hz`, stations use addresses that begin with `wifi://`.
    The other options are those of `inc-proto link`.
    """

    def __init__(
        self,
        receivers: Mapping[str, AddressLike],
        listen: AddressLike = "127.0.0.1:0",
        *,
        channel: str | os.PathLike[str] | Channel = "loss:0",
        seed: int = 0,
        rate: float | str | None = None,
        delay: float | str = 0.0,
        jitter: float | str = 0.0,
        duplication: float = 0.0,
        corruption: float = 0.0,
        ack_loss: float = 0.0,
        announced: bool = True,
        half_duplex: float | str | None = None,
    ) -> None:
        if not isinstance(receivers, Mapping):
            raise InputError("give the receivers as a dict of names and addresses")
        self._receivers = [(name, receivers[name]) for name in as_names(receivers)]
        self._channel: Channel | FadingChannel
        if isinstance(channel, Channel):
            self._channel = channel.first_receivers(len(receivers))
        elif isinstance(channel, str | os.PathLike):
            self._channel = load_link_channel(os.fspath(channel), len(receivers))
        else:
            raise InputError(f"give the channel as text such as 'loss:0.3', not as {channel!r}")
        self._endpoint = _resolve(listen, self._channel, listening=True)
        if isinstance(half_duplex, bool):
            raise InputError("give half_duplex as the turnaround time, such as '300ms', or as None")
        self._settings = LinkSettings(
            seed=as_integer("the seed", seed),
            rate=as_rate(rate),
            delay=as_seconds("the delay", delay),
            jitter=as_seconds("the jitter", jitter),
            duplication=duplication,
            corruption=corruption,
            ack_loss=ack_loss,
            announce=announced,
            half_duplex=None if half_duplex is None else as_seconds("the turnaround", half_duplex),
        )
        if isinstance(self._channel, FadingChannel):
            fading.check_settings(vars(self._settings))
        self._running: RunningLink | None = None
        self._exit: contextlib.AsyncExitStack | None = None

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that was chosen if `listen` gave 0."""
        return address_of(self._endpoint, self._channel)

    async def __aenter__(self) -> Self:
        if self._exit:
            raise InputError("this Link has been entered already")
        stack = contextlib.AsyncExitStack()
        self._running = await stack.enter_async_context(
            run_link(self._receivers, self.address, self._channel, self._settings)
        )
        self._exit, self._endpoint = stack, self._running.endpoint
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        stack, self._exit = self._exit, None
        if stack:
            await stack.aclose()

    def statistics(self) -> LinkStatistics:
        """What it has carried so far, or in all once it has been left."""
        if not self._running:
            raise InputError("a Link must be entered with `async with` first")
        return copy.deepcopy(self._running.machine.statistics)


class RunningLink(NamedTuple):
    endpoint: Endpoint
    machine: LinkMachine | fading.FadingLink
    driver: Driver


def load_link_channel(text: str, receivers: int) -> Channel | FadingChannel:
    load = FadingChannel.parse if FadingChannel.is_named_by(text) else load_channel
    return load(text, receivers)


def address_of(endpoint: Endpoint, channel: Channel | FadingChannel) -> str:
    """What a sender gives as `to`."""
    return EMULATED * isinstance(channel, FadingChannel) + str(endpoint)


def _resolve(
    address: AddressLike, channel: Channel | FadingChannel, listening: bool = False
) -> Endpoint:
    is_wifi = isinstance(address, str) and address.startswith(EMULATED)
    if not isinstance(channel, FadingChannel):
        if is_wifi:
            raise InputError(f"{address} needs a fading channel, such as fading:12")
        return Endpoint.resolve(address, listening=listening)
    plain = str(address).removeprefix(EMULATED) if is_wifi else address
    if not (endpoint := Endpoint.resolve(plain, listening=listening)).ip.is_loopback:
        raise InputError(f"a fading link stays on loopback, and {endpoint} is not on it")
    return endpoint


@contextlib.asynccontextmanager
async def run_link(
    receivers: Sequence[tuple[str, AddressLike]],
    listen: AddressLike,
    channel: Channel | FadingChannel,
    settings: LinkSettings,
) -> AsyncIterator[RunningLink]:
    """Relay to these (name, HOST:PORT) receivers, in the order of the channel's columns."""
    check_names(name for name, _ in receivers)
    endpoint = _resolve(listen, channel, listening=True)
    addresses: dict[str, SocketAddress] = {}
    for name, text in receivers:
        receiver = _resolve(text, channel)
        if receiver.family != endpoint.family:
            raise InputError(f"{text} and {listen} are not of the same IP version")
        if receiver == endpoint or receiver.address in addresses.values():
            raise InputError(f"the address {text} is given twice")
        addresses[name] = receiver.address
    medium = _LinksSocket(endpoint, set(addresses.values()))
    driver = await Driver.open(medium)
    try:
        machine = (
            fading.FadingLink(addresses, channel, settings.seed, medium)
            if isinstance(channel, FadingChannel)
            else LinkMachine(addresses, channel, settings, medium, _is_loopback)
        )
        driver.run(machine)
        yield RunningLink(medium.endpoint, machine, driver)
    finally:
        await driver.close()


class _LinksSocket(UdpListener):
    def __init__(self, endpoint: Endpoint, receivers: set[SocketAddress]) -> None:
        super().__init__(endpoint)
        self._receivers = receivers

    def receive(
        self, frames: list[bytes], source: SocketAddress, now: float
    ) -> tuple[list[bytes], SocketAddress]:
        """A receiver that listens on every address may answer from another one of this host's."""
        is_reply = frames[0] and frames[0][0] in REPLIES
        if is_reply and source not in self._receivers and _is_loopback(source):
            local = (at for at in self._receivers if at[1] == source[1] and _is_loopback(at))
            source = next(local, source)
        return frames, source


@functools.lru_cache(maxsize=64)  # It is asked for every frame.
def _is_loopback(address: SocketAddress) -> bool:
    return ipaddress.ip_address(address[0].partition("%")[0]).is_loopback
