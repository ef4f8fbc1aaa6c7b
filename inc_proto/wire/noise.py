"""Noise_NNpsk0_25519_AESGCM_SHA256, from revision 34 of the Noise specification.

-> psk, e
<- e, ee
"""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from inc_proto.errors import ProtocolError
from inc_proto.wire.cleartext import cipher_for, like
from inc_proto.wire.frames import GCM_TAG_SIZE

PROTOCOL_NAME = b"Noise_NNpsk0_25519_AESGCM_SHA256"  # As long as a hash, so it is not hashed.
_SIZE = 32  # Of a hash, a key and a public key alike.
_FIRST_NONCE, _LAST_NONCE = bytes(12), bytes(4) + b"\xff" * 8

# The library sets itself up on first use, which takes longer than a sender waits between HELLOs.
X25519PrivateKey.from_private_bytes(bytes(_SIZE))


class Handshake:
    """The initiator writes and then reads; the responder reads and then writes.

    Under a `ClearKey` as its `psk`, the payloads are readable, and so is all that its keys seal.
    """

    def __init__(self, initiator: bool, psk: bytes, prologue: bytes, ephemeral: bytes) -> None:
        self._initiator, self._ephemeral, self._psk = initiator, ephemeral, psk
        self._chaining_key = self._hash = PROTOCOL_NAME
        self._mix_hash(prologue)
        self._chaining_key, mixed, self._key = self._expand(psk, 3)
        self._mix_hash(mixed)
        self._theirs = b""

    def write(self, payload: bytes) -> bytes:
        self._private = X25519PrivateKey.from_private_bytes(self._ephemeral)
        ours = self._private.public_key().public_bytes_raw()
        self._mix_public(ours, agree=not self._initiator)
        # Each message's tokens have just set a new key, so its nonce is always the first.
        sealed = cipher_for(self._key).encrypt(_FIRST_NONCE, payload, self._hash)
        self._mix_hash(sealed)
        return ours + sealed

    def read(self, message: bytes) -> bytes:
        self._theirs, sealed = message[:_SIZE], message[_SIZE:]
        self._mix_public(self._theirs, agree=self._initiator)
        try:
            payload = cipher_for(self._key).decrypt(_FIRST_NONCE, sealed, self._hash)
        except InvalidTag:
            raise ProtocolError("a handshake message is not authentic") from None
        self._mix_hash(sealed)
        return payload

    def split(self) -> tuple[bytes, bytes]:
        """The keys for what the initiator sends, and for what the responder sends."""
        first, second = self._expand(b"", 2)
        return first, second

    def _mix_public(self, public: bytes, agree: bool) -> None:
        self._mix_hash(public)
        self._chaining_key, self._key = self._expand(public, 2)
        if agree:
            try:
                shared = self._private.exchange(X25519PublicKey.from_public_bytes(self._theirs))
            except ValueError:
                raise ProtocolError("a handshake message holds no usable key") from None
            self._chaining_key, self._key = self._expand(shared, 2)

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _expand(self, material: bytes, count: int) -> list[bytes]:
        output = HKDF(SHA256(), count * _SIZE, self._chaining_key, b"").derive(material)
        return [like(self._psk, output[at : at + _SIZE]) for at in range(0, len(output), _SIZE)]


def clear_payload(message: bytes) -> bytes:
    return message[_SIZE:-GCM_TAG_SIZE]


def rekey(key: bytes) -> bytes:
    """A one-way step: the new key does not open what the old one sealed."""
    return like(key, AESGCM(key).encrypt(_LAST_NONCE, bytes(_SIZE), b"")[:_SIZE])
