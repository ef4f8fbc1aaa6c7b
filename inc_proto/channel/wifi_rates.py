"""The rates of 802.11n for one stream in 20 MHz, by MCS index (IEEE 802.11-2020, clause 19)."""

BIT_RATES = (6.5e6, 13e6, 19.5e6, 26e6, 39e6, 52e6, 58.5e6, 65e6)
# In dBm, the least that any card must decode. Real ones do some decibels better.
SENSITIVITIES = (-82, -79, -77, -74, -70, -66, -65, -64)
# The preamble, then the wait before each frame: AIFS, and half of the least contention window.
_PREAMBLE, _ACCESS = 36e-6, 43e-6 + 7.5 * 9e-6
HEADER_AND_CHECKSUM = 24 + 4  # Bytes.


def airtime(size: int, bit_rate: float) -> float:
    """The seconds that a broadcast with a body of this size takes from the channel."""
    return _ACCESS + _PREAMBLE + 8 * (size + HEADER_AND_CHECKSUM) / bit_rate
