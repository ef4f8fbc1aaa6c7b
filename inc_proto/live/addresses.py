"""A feed's address, written as for ffmpeg: udp://[@][HOST]:PORT[?localaddr=IP]."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address

from inc_proto.errors import InputError
from inc_proto.media.udp.address import Endpoint

_SCHEME = "udp://"
_ANY_URL = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)  # One letter is a Windows drive.


@dataclass(frozen=True)
class FeedAddress:
    endpoint: Endpoint
    local: str | None = None  # This host's IPv4 address on the network that the feed is to use.

    @classmethod
    def parse(cls, url: str, *, listening: bool = False) -> "FeedAddress":
        """With no host, it listens on every address, or sends to this host."""
        address, mark, options = url[len(_SCHEME) :].partition("?")
        local = _local_address(url, options) if mark else None
        address = address.removeprefix("@").removesuffix("/")  # Players mark a listener with @.
        if re.fullmatch(r":\d+", address):
            address = (local or ("0.0.0.0" if listening else "127.0.0.1")) + address
        endpoint = Endpoint.resolve(address, listening=listening, zone_may_come=True)
        if local and endpoint.ipv6:
            raise _ipv4_only(url)
        if local and listening and not endpoint.ip.is_multicast:
            if not endpoint.ip.is_unspecified and str(endpoint.ip) != local:
                raise InputError(f"{url!r} names two addresses to listen on; leave one out")
            return cls(Endpoint.resolve((local, endpoint.address[1]), listening=True))
        return cls(endpoint, local)


def is_feed(text: str) -> bool:
    return text.lower().startswith(_SCHEME)


def refuse_other_url(text: str) -> None:
    """For an argument that would otherwise be taken for a path."""
    if (match := _ANY_URL.match(text)) and not is_feed(text):
        remedy = "a feed is udp://HOST:PORT"
        if match[1].lower() == "rtp":
            remedy = "RTP crosses unchanged as udp://HOST:PORT"
        raise InputError(f"cannot use {match[0]} addresses; {remedy}")


def hears(listener: Endpoint, destination: Endpoint) -> bool:
    """Whether what this host sends to `destination` surely comes back to its own `listener`."""
    everywhere = listener.ip.is_unspecified and listener.family == destination.family
    same_port = listener.address[1] == destination.address[1]
    return same_port and (listener == destination or (everywhere and destination.ip.is_loopback))


def _local_address(url: str, options: str) -> str:
    name, _, value = options.partition("=")
    if name != "localaddr" or "&" in value:
        raise InputError(f"{url!r} has options that are for the other program; keep only localaddr")
    try:
        return str(IPv4Address(value))
    except ValueError:
        raise _ipv4_only(url) from None


def _ipv4_only(url: str) -> InputError:
    return InputError(
        f"bad localaddr in {url!r}: it takes an IPv4 address of this host; "
        "for IPv6, name the device, as in udp://[ff15::1%eth0]:5000"
    )
