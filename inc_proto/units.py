"""Rates, sizes and times as people write them, for the commands and the API alike."""

import re

from inc_proto.errors import InputError

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


def bit_rate(text: str) -> float:
    return _quantity(text, "bit|bit/s|bps", "50M or 800k (bits per second)")


def byte_count(text: str) -> float:
    return _quantity(text, "b", "20M or 500k (bytes)")


def duration(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(ms|s|)", text.strip(), re.ASCII)):
        raise InputError(f"{text!r} is not like 30, 2.5s or 300ms")
    return float(match[1]) / (1000 if match[2] == "ms" else 1)


def share(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(%|)", text.strip(), re.ASCII)):
        raise InputError(f"{text!r} is not like 10% or 0.1")
    return float(match[1]) / (100 if match[2] else 1)


def _quantity(text: str, suffixes: str, example: str) -> float:
    pattern = rf"(\d{{1,15}}(?:\.\d+)?(?:e\d{{1,2}})?) ?([kmg]?)(?:{suffixes})?"
    if not (match := re.fullmatch(pattern, text.strip(), re.IGNORECASE | re.ASCII)):
        raise InputError(f"{text!r} is not like {example}")
    return float(match[1]) * _PREFIXES[match[2].lower()]
