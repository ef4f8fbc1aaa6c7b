"""Rayleigh fading: each receiver's signal is a sum of rays with Doppler shifts (Clarke's model)."""

import cmath
import math
import re
from dataclasses import dataclass
from random import Random

from inc_proto.errors import InputError
from inc_proto.limits import check_receivers

_RAYS = 16
_FORM = re.compile(r"fading:(-?[\d.]+(?:,-?[\d.]+)*)(?:@([\d.]+)(?:Hz)?)?", re.IGNORECASE)
_LOWEST_SNR, _HIGHEST_SNR, _FASTEST = -10, 60, 1000


@dataclass(frozen=True)
class FadingChannel:
    mean_snrs: tuple[float, ...]  # Decibels, for each receiver.
    doppler: float = 1.0  # Hertz: 0 for no fading, 10 for a slow walk at 5 GHz.

    @staticmethod
    def is_named_by(text: str) -> bool:
        return text.lower().startswith("fading:")

    @classmethod
    def parse(cls, text: str, receivers: int) -> "FadingChannel":
        """`fading:12` or `fading:12,30@10Hz`. A single ratio fits any number of receivers."""
        check_receivers(receivers)
        try:
            if not (found := _FORM.fullmatch(text)):
                raise ValueError
            snrs, doppler = tuple(map(float, found[1].split(","))), float(found[2] or cls.doppler)
        except ValueError:
            raise InputError(f"write {text!r} as fading:12, or as fading:12,30@10Hz") from None
        if not _LOWEST_SNR <= min(snrs) <= max(snrs) <= _HIGHEST_SNR or doppler > _FASTEST:
            limits = f"{_LOWEST_SNR} to {_HIGHEST_SNR} dB, and up to {_FASTEST} Hz"
            raise InputError(f"a fading channel has {limits}")
        if 1 < len(snrs) < receivers:
            raise InputError(
                f"the channel describes {len(snrs)} receivers, but there are {receivers}"
            )
        return cls((snrs * receivers)[:receivers], doppler)


class Fading:
    """One receiver's path, which is the same in both directions."""

    def __init__(self, mean_snr: float, doppler: float, random: Random) -> None:
        self._mean_snr, self._fades = mean_snr, doppler > 0
        angles = ((ray + random.random()) * math.pi / _RAYS for ray in range(_RAYS))
        self._rays = [
            (math.tau * doppler * math.cos(angle), math.tau * random.random()) for angle in angles
        ]

    def snr(self, now: float) -> float:
        if not self._fades:
            return self._mean_snr
        gain = sum(cmath.rect(1, shift * now + phase) for shift, phase in self._rays)
        return self._mean_snr + 10 * math.log10(max(abs(gain) ** 2 / _RAYS, 1e-6))
