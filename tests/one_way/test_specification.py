"""A listener that follows docs/spec/one-way.md, and uses nothing of the package."""

import hashlib
import struct
from random import Random

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from tests.one_way.air import KEY, losing
from tests.one_way.test_files import record


def hkdf(key, salt, info):
    return HKDF(SHA256(), 16, salt, info.encode()).derive(key)


def secret_in(beacon, name, own):
    cipher = AESGCM(hkdf(own, beacon[1:33], f"inc-proto 3 beacon {name}"))
    for at in range(62, len(beacon), 32):
        try:
            return cipher.decrypt(bytes(4) + beacon[33:41], beacon[at : at + 32], beacon[:62])
        except InvalidTag:
            pass
    return None


def equations(frames, frame_key, size):
    """By block: its count of packets, and for each pivot a selection and a sum."""
    blocks = {}
    for frame in frames:
        number, _, block, count, index = struct.unpack_from(">IIIHH", frame, 1)
        assert AESGCM(frame_key).encrypt(number.to_bytes(12), b"", frame[:-12])[:12] == frame[-12:]
        drawn = int.from_bytes(hashlib.shake_128(number.to_bytes(8)).digest(128), "little")
        chosen = drawn % 2**count | 1 << number % count if index == 65535 else 1 << index
        total = int.from_bytes(frame[17:-12].ljust(size, b"\0"))
        _, rows = blocks.setdefault(block, (count, {}))
        while row := rows.get(chosen.bit_length()):
            chosen, total = chosen ^ row[0], total ^ row[1]
        if chosen:
            rows[chosen.bit_length()] = chosen, total
    return blocks


def listen(frames, name, own):
    beacon = next(frame for frame in frames if frame[0] == 0x25)
    signer, secret, size = beacon[1:33], secret_in(beacon, name, own), int.from_bytes(beacon[52:54])
    shared = [frame for frame in frames if frame[0] == 0x22]
    blocks = equations(shared, hkdf(secret, signer, "inc-proto 3 frame"), size)
    for block, (count, rows) in sorted(blocks.items()):
        packets = []
        for chosen, total in map(rows.get, range(1, count + 1)):
            for at, packet in enumerate(packets):
                total ^= packet * (chosen >> at & 1)
            packets.append(total)
        content = b"".join(packet.to_bytes(size) for packet in packets)
        end = 4 + int.from_bytes(content[:4])
        signed = block.to_bytes(8) + content[:end]
        Ed25519PublicKey.from_public_bytes(signer).verify(content[end : end + 64], signed)
        key = hkdf(secret, signer, f"inc-proto 3 block {block}")
        yield Cipher(algorithms.AES(key), modes.CTR(bytes(16))).decryptor().update(content[4:end])


async def test_the_specification_is_enough_to_write_a_listener(tmp_path):
    (path := tmp_path / "a").write_bytes(text := Random(0).randbytes(10_000))
    hears = losing(0.1)
    frames = [frame for frame in await record(path, "ab") if hears(frame, 0)]
    offer, content = listen(frames, "b", KEY.secret("b"))
    assert offer[0] == 1 and offer.endswith(b"\3\0\0\0")
    size = b"\x90\x4e"  # As a varint.
    assert content == b"\7\0\0%b%b\x09\0%b\x20%b" % (
        size,
        text,
        size,
        hashlib.sha256(text).digest(),
    )
