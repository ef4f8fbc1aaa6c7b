"""Choose the transport for this system. Each is imported only where it can run."""

import asyncio
import os
import socket

from inc_proto.errors import InputError
from inc_proto.media.udp.sockets import LINUX
from inc_proto.media.udp.transports.interface import Listener, Transport


async def open_transport(sock: socket.socket, listener: Listener) -> Transport:
    """The batched one where it works. INC_PROTO_TRANSPORT=portable forces the other."""
    choice = os.environ.get("INC_PROTO_TRANSPORT", "auto")
    if choice not in ("auto", "portable"):
        raise InputError(f"INC_PROTO_TRANSPORT must be auto or portable, not {choice!r}")
    if choice == "auto" and LINUX:
        from inc_proto.media.udp.transports.batched import BatchedTransport

        return BatchedTransport(sock, listener, asyncio.get_running_loop())
    from inc_proto.media.udp.transports.portable import PortableTransport

    return await PortableTransport.open(sock, listener)
