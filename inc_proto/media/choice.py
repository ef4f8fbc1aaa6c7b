"""Find the medium that an address names."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Literal, TypedDict

from inc_proto.errors import InputError
from inc_proto.media.udp.address import AddressLike
from inc_proto.protocol.medium import Medium

# By the start of an address, a module here with `for_sender` and `for_receiver`. Each takes the
# address, then its options by keyword. Any other address is UDP's.
_KINDS: dict[str, str] = {"kiss:": "kiss.medium", "wifi:": "wifi.medium"}
_FOR_ALL = ("wait_for_network", "rate")  # A medium need not take notice of these.


class MediumOptions(TypedDict, total=False):
    """The options of one kind of medium. Each is a flag too, of the same name."""

    mcs: int | str | None
    txdelay: float | str | None
    duty_cycle: float | str | None
    longest_burst: float | str | None
    modem_buffer: int | str | None
    serial_speed: int | str | None
    keep_settings: bool | None
    callsign: str | None
    cleartext: bool | None


def is_udp(address: object) -> bool:
    return not isinstance(address, Medium) and not str(address).startswith(tuple(_KINDS))


def find_medium(
    address: AddressLike | Medium,
    role: Literal["for_sender", "for_receiver"],
    options: Mapping[str, object],
) -> Medium:
    """An option that is None, or a switch that is off, has not been given."""
    if isinstance(address, Medium):
        return address
    home = next((home for at, home in _KINDS.items() if str(address).startswith(at)), "udp.medium")
    make = getattr(importlib.import_module(f"inc_proto.media.{home}"), role)
    known = inspect.signature(make).parameters
    given = {name: value for name, value in options.items() if value is not None}
    given = {name: value for name, value in given.items() if value is not False}
    for name in given.keys() - known.keys() - set(_FOR_ALL):
        end = "a sender" if role == "for_sender" else "a receiver"
        raise InputError(f"--{name.replace('_', '-')} means nothing to {end} on {address}")
    medium: Medium = make(address, **{name: given[name] for name in given if name in known})
    return medium
