"""Keep an endpoint on its network while devices, addresses and routes come and go."""

import asyncio
import contextlib
import errno
import logging
import socket
import sys
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from inc_proto.errors import IncProtoError
from inc_proto.notices import Notices

Opened = TypeVar("Opened")
log = logging.getLogger("inc_proto.net")

_NETWORK_ABSENT = (errno.ENODEV, errno.EADDRNOTAVAIL, errno.ENETUNREACH, errno.ENETDOWN)
# RTMGRP_LINK, and _IFADDR and _ROUTE for IPV4 and IPV6, from <linux/rtnetlink.h>.
_CHANGES = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
_SETTLING = 0.25  # Seconds. Changes come in bursts: longer reopens less, and hears again later.
_RETRY = 2.0  # Seconds between tries that no report of a change has prompted.


async def open_when_possible(open_socket: Callable[[], Opened]) -> Opened:
    """Wait, for as long as it takes, for the device, address or route that the socket needs."""
    notices = Notices(log)
    with _change_reports() as reports:
        while True:
            try:
                return open_socket()
            except IncProtoError as error:
                if _code(error) not in _NETWORK_ABSENT:
                    raise
                notices.warn(f"waiting for the network: {error}")
            await _next_change(reports, _RETRY)


async def follow_network(reopen: Callable[[], Awaitable[None]], heard: Callable[[], int]) -> None:
    """After each change, open a new socket on the same port. `heard` counts what has arrived.

    A group membership, or a binding to a device, dies silently with that device. Opening anew
    asks the kernel where the socket belongs now, so no report has to be understood.
    """
    notices, is_missing = Notices(log), False
    with _change_reports() as reports:
        while True:
            heard_before = heard()
            await _next_change(reports, None if reports and not is_missing else _RETRY)
            if not reports and heard() > heard_before:
                continue  # Where no changes are reported, only silence suggests one.
            try:
                await reopen()
            except IncProtoError as error:
                if _code(error) != errno.EADDRINUSE:  # Else the old socket is where it should be.
                    notices.warn(f"waiting for the network: {error}")
                    is_missing = True
                    continue
            if notices.clear():
                log.warning("the network is back")
            is_missing = False


@contextlib.contextmanager
def _change_reports() -> Iterator[socket.socket | None]:
    """Linux's routing socket, unless a sandbox denies it."""
    with contextlib.ExitStack() as opened:
        reports = None
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
                opened.enter_context(netlink).bind((0, _CHANGES))
                netlink.setblocking(False)
                reports = netlink
        yield reports


async def _next_change(reports: socket.socket | None, patience: float | None) -> None:
    if reports is None:
        await asyncio.sleep(_RETRY)
        return
    # An error here is a timeout, or an overflow of reports, which is news enough.
    with contextlib.suppress(OSError):
        async with asyncio.timeout(patience):
            await asyncio.get_running_loop().sock_recv(reports, 1)
        await asyncio.sleep(_SETTLING)
        while reports.recv(1):
            pass


def _code(error: IncProtoError) -> int | None:
    return error.__cause__.errno if isinstance(error.__cause__, OSError) else None
