"""Authentication without secrecy, for the amateur bands.

A station's keys are `ClearKey`s only if its user asks, never by a peer's word. Under one, whatever
would be encrypted stays as it is, with AES-GCM's tag over the header and the text. No size changes.
"""

import hmac
from typing import Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from inc_proto.wire.frames import GCM_TAG_SIZE

CLEARTEXT = 256  # A bit of an offer's `features`. It only tells, and so is no `Feature`.
OTHER_SECRECY_ADVICE = "only one end has --cleartext; give it to both, or to neither"

Buffer = bytes | memoryview


class ClearKey(bytes):
    """A key that only authenticates."""


class Cipher(Protocol):
    def encrypt(self, nonce: bytes, data: Buffer, header: Buffer, /) -> bytes: ...

    def decrypt(self, nonce: bytes, data: Buffer, header: Buffer, /) -> bytes: ...


class Onlooker(ClearKey):
    """In place of a key that one does not have: it reads clear text, and checks nothing."""


class _Gmac:
    """The header has a fixed length under each key, so header and text cannot trade bytes."""

    def __init__(self, key: ClearKey) -> None:
        self._cipher, self._checks = AESGCM(key), not isinstance(key, Onlooker)

    def encrypt(self, nonce: bytes, data: Buffer, header: Buffer, /) -> bytes:
        return bytes(data) + self._cipher.encrypt(nonce, b"", bytes(header) + data)

    def decrypt(self, nonce: bytes, data: Buffer, header: Buffer, /) -> bytes:
        text = bytes(data[:-GCM_TAG_SIZE])
        if self._checks and not hmac.compare_digest(self.encrypt(nonce, text, header), data):
            raise InvalidTag
        return text


def cipher_for(key: bytes) -> Cipher:
    return _Gmac(key) if isinstance(key, ClearKey) else AESGCM(key)


def like(model: bytes, key: bytes) -> bytes:
    """A key that is derived from another is of the same kind."""
    return type(model)(key)
