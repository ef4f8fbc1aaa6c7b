"""The medium `kiss:`. Its options are checked here, and its layers stacked: turns, AX.25, modem."""

import logging
import numbers
from collections.abc import Callable

from inc_proto import units
from inc_proto.errors import InputError
from inc_proto.limits import MAX_RADIO_MTU, MAX_RADIO_RATE, MIN_RADIO_MTU, MIN_RADIO_RATE
from inc_proto.media.kiss.ax25 import Ax25
from inc_proto.media.kiss.modem import Modem
from inc_proto.media.kiss.ports import SerialPort, TcpPort, parse_port
from inc_proto.media.turns.answering import Answering
from inc_proto.media.turns.leading import DEFAULT_BURST, DEFAULT_TXDELAY, Leading, TurnSettings
from inc_proto.protocol.medium import Medium
from inc_proto.wire.kiss import UI_HEADER_SIZE, Callsign

_USUAL_MTU, _LORA_MTU, _AX25_MTU = 500, 255, 256 + UI_HEADER_SIZE
_SLOW = 1200  # Bits per second, below which a frame of the usual size takes too long.
_SMALL_BUFFER, _LARGE_BUFFER = 4096, 1 << 16  # Bytes: of a microcontroller, and of a program.

Quantity = float | str

log = logging.getLogger("inc_proto.net")


def for_sender(
    to: str,
    *,
    wait_for_network: bool = False,
    rate: float | None = None,
    mtu: int | None = None,
    txdelay: Quantity = DEFAULT_TXDELAY,
    duty_cycle: Quantity = 1.0,
    longest_burst: Quantity = DEFAULT_BURST,
    modem_buffer: Quantity | None = None,
    serial_speed: Quantity | None = None,
    keep_settings: bool = False,
    callsign: str | None = None,
    cleartext: bool = False,
) -> Medium:
    port = _port(to, serial_speed)
    if rate is None:
        raise InputError(f"give --rate, the bit rate on the air of {to}, such as 1200 or 9600")
    _within("the rate on the air", rate, units.bit_rate, MIN_RADIO_RATE, MAX_RADIO_RATE, " bit/s")
    if port.byte_time > 8 / rate:
        raise InputError(f"the serial port is too slow for {rate:g} bit/s; raise --serial-speed")
    if mtu is None:
        mtu = _LORA_MTU if rate < _SLOW else _AX25_MTU if callsign else _USUAL_MTU
    _within("a modem's MTU", mtu, units.byte_count, MIN_RADIO_MTU, MAX_RADIO_MTU, " bytes")
    if modem_buffer is None:
        is_small = isinstance(port, SerialPort) or mtu <= _LORA_MTU
        modem_buffer = _SMALL_BUFFER if is_small else _LARGE_BUFFER
    buffer = _within("the modem's buffer", modem_buffer, units.byte_count, mtu, 1e5, " bytes")
    settings = TurnSettings(
        round(rate),
        _txdelay(txdelay),
        _duty_cycle(duty_cycle),
        _within("the longest burst", longest_burst, units.duration, 0.1, 300, " s"),
        int(buffer),
    )
    modem = Modem(to, port, mtu, wait_for_network, not keep_settings)
    return Leading(_named(modem, callsign, cleartext), settings)


def for_receiver(
    listen: str,
    *,
    wait_for_network: bool = False,
    txdelay: Quantity = 0.0,
    duty_cycle: Quantity = 1.0,
    serial_speed: Quantity | None = None,
    keep_settings: bool = False,
    callsign: str | None = None,
    cleartext: bool = False,
) -> Medium:
    port = _port(listen, serial_speed)
    modem = Modem(listen, port, MAX_RADIO_MTU, wait_for_network, not keep_settings)
    return Answering(_named(modem, callsign, cleartext), _txdelay(txdelay), _duty_cycle(duty_cycle))


def _named(modem: Modem, callsign: str | None, cleartext: bool) -> Medium:
    if not isinstance(cleartext, bool):
        raise InputError(f"cleartext is True or False, not {cleartext!r}")
    modem.capabilities.cleartext = cleartext
    layer = Ax25(modem, None if callsign is None else Callsign.parse(callsign))
    if callsign and not cleartext:
        log.warning("what is sent is encrypted, which amateur bands forbid; see --cleartext")
    return layer


def _port(address: str, speed: Quantity | None) -> TcpPort | SerialPort:
    if speed is not None:
        speed = int(_within("the serial speed", speed, units.bit_rate, 300, 4e6, " bit/s"))
    return parse_port(address, speed)


def _txdelay(given: Quantity) -> float:
    return round(_within("the key-up delay", given, units.duration, 0, 2.55, " s"), 2)


def _duty_cycle(given: Quantity) -> float:
    share = units.share(given) if isinstance(given, str) else given
    if not isinstance(share, numbers.Real) or not 0.0001 <= share <= 1:
        raise InputError(f"the duty cycle must be 0.01% to 100%, such as 10% or 0.1; not {given}")
    return int(share * 10_000 + 1e-6) / 10_000


def _within(
    what: str, given: Quantity, parse: Callable[[str], float], least: float, most: float, unit: str
) -> float:
    value = parse(given) if isinstance(given, str) else given
    if not isinstance(value, numbers.Real) or not least <= value <= most:
        raise InputError(f"{what} must be {least:,.10g} to {most:,.10g}{unit}, not {given}")
    return float(value)
