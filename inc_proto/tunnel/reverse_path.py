"""Name the cause when Linux's reverse path filter keeps a peer away.

With a strict rp_filter, a frame is dropped unless the route to its source leaves by the device that
it came in on. A route of the tunnel that covers the peer's outer address breaks that, and binding
our socket to the device does not help. The setting is the host's policy, so it is left as it is.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from inc_proto.notices import Notices
from inc_proto.tunnel.status import TunnelStatus

_LOOK_EVERY = 1.0  # Seconds.
_SETTINGS = Path("/proc/sys/net/ipv4/conf")


async def warn_of_filtering(status: Callable[[], TunnelStatus], interface: str | None) -> NoReturn:
    """Speak up if the filter drops packets while a peer is away."""
    notices, dropped = Notices(logging.getLogger("inc_proto.tunnel")), _filtered_packets()
    while True:
        await asyncio.sleep(_LOOK_EVERY)
        earlier, dropped = dropped, _filtered_packets()
        if all(peer.up for peer in status().peers.values()):
            notices.clear()
        elif dropped > earlier:
            # The greater of the two settings holds, and 2 is loose. sysctl writes a dot as a slash.
            device = interface if interface and (_SETTINGS / interface).is_dir() else "all"
            notices.warn(
                "this host's rp_filter is dropping packets, as it does a peer's if a route of the "
                "tunnel covers that peer's outer address; add a route to that address, or run "
                f"`sysctl net.ipv4.conf.{device.replace('.', '/')}.rp_filter=2`"
            )


def _filtered_packets() -> int:
    """The kernel's count, or 0 where it is hidden. The file has lines of names, then of values."""
    with contextlib.suppress(OSError, ValueError):
        names, values = Path("/proc/net/netstat").read_text().splitlines()[:2]
        return int(values.split()[names.split().index("IPReversePathFilter")])
    return 0
