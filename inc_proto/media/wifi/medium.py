"""The addresses `wifi:DEVICE[,DEVICE...]`, and `wifi://HOST:PORT` for the emulated link."""

import re
from collections.abc import Sequence

from inc_proto.channel.wifi_rates import BIT_RATES
from inc_proto.errors import InputError
from inc_proto.limits import DEFAULT_MTU, MIN_MTU
from inc_proto.media.udp.address import Endpoint
from inc_proto.media.udp.medium import UdpListener, UdpSender
from inc_proto.media.wifi.cards import Cards, mtu_of
from inc_proto.media.wifi.layer import Wifi
from inc_proto.protocol.medium import Medium
from inc_proto.wire.wifi import OVERHEAD

EMULATED = "wifi://"
MAX_FRAME = 2304  # With both headers, which Linux counts against a device's MTU.
_MAX_CARDS = 8
_DEVICE = re.compile(r"(?:(?![/:])[!-~]){1,15}")


def for_sender(
    to: str, *, wait_for_network: bool = False, mtu: int | None = None, mcs: int | str | None = None
) -> Medium:
    return _medium(to, True, wait_for_network, mtu, mcs)


def for_receiver(
    listen: str, *, wait_for_network: bool = False, mcs: int | str | None = None
) -> Medium:
    return _medium(listen, False, wait_for_network, None, mcs)


def _medium(address: str, is_sender: bool, waits: bool, mtu: int | None, mcs: object) -> Medium:
    if mtu is not None and not MIN_MTU <= mtu <= MAX_FRAME:
        raise InputError(f"on wifi:, the MTU must be {MIN_MTU} to {MAX_FRAME} bytes, not {mtu}")
    below: Medium
    devices: Sequence[str] = ()
    if address.startswith(EMULATED):
        endpoint = Endpoint.resolve(address.removeprefix(EMULATED), listening=not is_sender)
        if not endpoint.ip.is_loopback:
            raise InputError(f"{address} is for an emulated link, so it must be on loopback")
        sending = UdpSender(endpoint, None, False, 2 * MAX_FRAME, 1, 0)
        below = sending if is_sender else UdpListener(endpoint)
    else:
        devices = list(dict.fromkeys(address.removeprefix("wifi:").split(",")))
        if len(devices) > _MAX_CARDS or not all(map(_DEVICE.fullmatch, devices)):
            raise InputError(
                f"bad address {address!r}: name 1 to 8 devices, as in wifi:wlan0,wlan1"
            )
        mtu = mtu or max(
            min(MAX_FRAME, *(mtu_of(each) or DEFAULT_MTU for each in devices)), MIN_MTU
        )
        below = Cards(devices, waits, mtu, lambda: wifi.awaited_source)
    frame_size = (mtu or MAX_FRAME) - OVERHEAD
    wifi = Wifi(below, frame_size, allowed_rates(mcs), is_sender, len(devices))
    return wifi


def allowed_rates(given: object) -> range:
    if given is None:
        return range(len(BIT_RATES))
    if (found := re.fullmatch(r"([0-7])(?:-([0-7]))?", str(given))) and (
        allowed := range(int(found[1]), int(found[2] or found[1]) + 1)
    ):
        return allowed
    raise InputError(f"give the MCS as 0 to 7, or as a range such as 0-4, not as {given!r}")
