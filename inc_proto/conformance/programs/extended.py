"""The extended handshake with any offer and any answer, where the package gives only its own."""

import secrets

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from inc_proto.wire.agreement import Terms
from inc_proto.wire.extension import Feature
from inc_proto.wire.keys import FlowKeys, Key, derive
from inc_proto.wire.noise import Handshake

UNKNOWN_FEATURE = 0x8000  # A peer must ignore it.
JOIN_SIZE = 91  # Of an extended JOIN, and so the least for a HELLO with an offer.
KEY_SIZE = 32  # Of the ephemeral key that begins a Noise message.
FIRST_BACK = 1  # The first transmission and sequence number of a way back.
FILES_2 = Feature.FILES_2 | Feature.WAY_BACK | Feature.PARCELS  # With those that it needs.


class ZeroHandshake(Handshake):
    """Its public key is 0, so X25519 gives 0 under any private key. All else is right."""

    def write(self, payload: bytes) -> bytes:
        zero = bytes(KEY_SIZE)
        self._mix_public(zero, agree=False)
        if not self._initiator:
            self._chaining_key, self._key = self._expand(zero, 2)
        return zero + AESGCM(self._key).encrypt(bytes(12), payload, self._hash)


def handshake(
    initiator: bool,
    key: Key,
    name: str,
    session: bytes,
    nonce: bytes,
    offered: int,
    zero: bool = False,
) -> Handshake:
    psk = derive(key.secret(name), session, f"2 psk {name}", 32)
    prologue = b"inc-proto 2" + session + nonce + offered.to_bytes(2)
    return (ZeroHandshake if zero else Handshake)(
        initiator, psk, prologue, secrets.token_bytes(KEY_SIZE)
    )


def agreed(finished: Handshake, features: int) -> Terms:
    back, forward = finished.split()
    keys = FlowKeys(derive(forward, b"", "2 stream", 32), derive(forward, b"", "2 ack", 16))
    datagram_key = derive(forward, b"", "2 datagram", 32)
    return Terms(keys, True, Feature(features), datagram_key, back=back)


def with_last_bit_flipped(data: bytes) -> bytes:
    return data[:-1] + bytes([data[-1] ^ 1])
