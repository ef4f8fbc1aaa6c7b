"""A parcel's encryption, and the ticket with which a chosen receiver opens and checks it.

All who have the ticket have the key, so a tag would prove nothing among them. The digest does:
it reaches each in its own stream.
"""

import hashlib

from construct import Bytes, Int32ub, Struct
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from inc_proto.wire.frames import Fields, parse_exactly
from inc_proto.wire.sealing import unopened

KEY_SIZE = 16
NO_KEY = bytes(KEY_SIZE)  # The content is not encrypted, as in a stream of clear text.

TICKET = Struct(
    "parcel" / Int32ub * "The parcel's id",
    "size" / Int32ub * "Its bytes; those after them are padding",
    "key" / Bytes(KEY_SIZE) * "Random; for AES-128 in counter mode, from a counter block of zero",
    "digest" / Bytes(32) * "SHA-256 of the plaintext",
)


def seal_parcel(parcel: int, key: bytes, plaintext: bytes) -> tuple[bytes, bytes]:
    """The content to broadcast, and the ticket."""
    digest = hashlib.sha256(plaintext).digest()
    ticket = TICKET.build({"parcel": parcel, "size": len(plaintext), "key": key, "digest": digest})
    return apply_key(key, plaintext), ticket


def read_ticket(ticket: bytes) -> Fields:
    return parse_exactly(TICKET, ticket)


def open_parcel(ticket: Fields, content: bytes) -> bytes:
    plaintext = apply_key(ticket.key, content[: ticket.size])
    if hashlib.sha256(plaintext).digest() != ticket.digest:
        raise unopened(f"parcel {ticket.parcel} of shared content")
    return plaintext


def apply_key(key: bytes, data: bytes) -> bytes:
    if key == NO_KEY:
        return data
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(data)
