"""Give a device its addresses and routes, and give them back when the kernel takes them away."""

import asyncio
import contextlib
import errno
import logging
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from ipaddress import ip_address, ip_network
from typing import Any, NoReturn

from inc_proto.errors import NetworkError
from inc_proto.tunnel.addresses import Interface, Subnet
from inc_proto.tunnel.packets import MAX_SEGMENTS, MTU

# From <linux/if.h>, <linux/if_link.h>, <linux/if_addr.h> and <linux/rtnetlink.h>.
_IFF_UP, _ADDR_GEN_MODE_NONE, _IFA_F_NODAD, _RTMGRP_LINK, _MAIN_TABLE = 0x1, 1, 0x2, 0x1, 254
_LINK_REPORT = struct.Struct("=20xi")  # The device's index, in a struct ifinfomsg after its header.


class Configuration:
    """Make it outside any event loop: pyroute2 runs its own."""

    def __init__(self, name: str, addresses: Sequence[Interface], routes: Sequence[Subnet]) -> None:
        from pyroute2 import IPRoute, NetlinkError  # Slow to import, and only there on Linux.

        self._name, self._addresses, self._routes = name, addresses, routes
        with _trying_to(f"configure {name}"), IPRoute() as netlink:
            (self._index,) = netlink.link_lookup(ifname=name)
            # With no link-local address, the kernel solicits no routers on an idle tunnel.
            with contextlib.suppress(NetlinkError):  # A kernel without IPv6.
                mode = {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", _ADDR_GEN_MODE_NONE)]}
                netlink.link("set", index=self._index, IFLA_AF_SPEC={"attrs": [("AF_INET6", mode)]})
            netlink.link("set", index=self._index, mtu=MTU, gso_max_segs=MAX_SEGMENTS, state="up")
            self._add_missing(netlink)

    async def keep(self) -> NoReturn:
        """A device that goes down loses its routes and IPv6 addresses. Restore them when it is up.

        Raises NetworkError if that fails, since their traffic would then go around the tunnel.
        """
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as reports:
            reports.bind((0, _RTMGRP_LINK))
            reports.setblocking(False)
            while True:
                if await asyncio.to_thread(self._restore):
                    log = logging.getLogger("inc_proto.tunnel")
                    log.warning("%s is up again, with its addresses and routes", self._name)
                await self._next_change(reports)

    async def _next_change(self, reports: socket.socket) -> None:
        with contextlib.suppress(OSError):  # Reports overflowed, and ours may be among those lost.
            while True:
                report = await asyncio.get_running_loop().sock_recv(reports, _LINK_REPORT.size)
                if _LINK_REPORT.unpack(report) == (self._index,):
                    return

    def _restore(self) -> bool:
        """Whether anything was missing, and is now back."""
        from pyroute2 import IPRoute

        with IPRoute() as netlink:
            try:
                return self._is_up(netlink) and self._add_missing(netlink)
            except NetworkError:
                if self._is_up(netlink):
                    raise
                return False  # It went down again meanwhile.

    def _is_up(self, netlink: Any) -> bool:
        links = netlink.link("dump")
        return any(link["index"] == self._index and link["flags"] & _IFF_UP for link in links)

    def _add_missing(self, netlink: Any) -> bool:
        index = self._index
        with _trying_to(f"configure {self._name}"):
            held = {ip_address(each.get("address")) for each in netlink.get_addr(index=index)}
            routed = {
                ip_network((each.get("dst"), each["dst_len"]))
                for family in (socket.AF_INET, socket.AF_INET6)
                for each in netlink.route("dump", family=family, oif=index, table=_MAIN_TABLE)
                if each["dst_len"]
            }
        addresses = [address for address in self._addresses if address.ip not in held]
        routes = [route for route in self._routes if route not in routed]
        for address in addresses:
            with _trying_to(f"give {self._name} the address {address}"):
                ip, length = str(address.ip), address.network.prefixlen
                netlink.addr("add", index=index, address=ip, prefixlen=length, flags=_IFA_F_NODAD)
        for route in routes:
            with _trying_to(f"route {route} to {self._name}"):
                netlink.route("add", dst=str(route), oif=index)
        return bool(addresses or routes)


@contextlib.contextmanager
def _trying_to(step: str) -> Iterator[None]:
    from pyroute2 import NetlinkError

    try:
        yield
    except NetlinkError as error:
        reason = "the host has it already" if error.code == errno.EEXIST else None
        raise NetworkError(f"cannot {step}: {reason or os.strerror(error.code)}") from None
