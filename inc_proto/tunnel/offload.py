"""Between the tunnel's packets and trains, and a TUN device's frames with their virtio header."""

import struct

from inc_proto.tunnel.packets import MAX_SEGMENTS, TRAIN, TRAIN_HEADER, adjust_ipv4_checksum

# struct virtio_net_hdr of <linux/virtio_net.h>: flags, the kind of segmentation, a hint at the
# headers' length, a segment's payload, where the checksum begins, and its offset from there.
_VIRTIO = struct.Struct("=BBHHHH")
_NEEDS_CHECKSUM = 1
_TCP_OVER = {4: 1, 6: 4}  # The kind of segmentation, by IP version.
_TCP_CHECKSUM_PLACE = 16
# Of a TCP header: the ports, sequence number, ACK, length, flags, window and checksum.
_TCP_FIELDS = struct.Struct("!4sI4sBB2sH")
_ONLY_FIRST, _ONLY_LAST = 0x80, 0x08 | 0x01  # TCP's flags: CWR; PSH and FIN.
_IPV4_LENGTH_AND_ID, _IPV6_HEADER = struct.Struct("!HH"), 40
_PLAIN = bytes(_VIRTIO.size)


def from_frame(frame: bytes) -> bytes:
    flags, segmentation, _, segment, start, offset = _VIRTIO.unpack_from(frame)
    packet = frame[_VIRTIO.size :]
    if segmentation:
        return TRAIN_HEADER.pack(TRAIN, start, segment) + packet
    if not flags & _NEEDS_CHECKSUM:
        return packet
    # As 2**16 is 1 modulo 0xFFFF, the remainder is the ones' complement sum of RFC 1071. The
    # kernel has put the pseudo-header's sum in the checksum's place.
    covered = packet[start:]
    total = (int.from_bytes(covered) << 8 * (len(covered) % 2)) % 0xFFFF
    place = start + offset
    return packet[:place] + (0xFFFF - total).to_bytes(2) + packet[place + 2 :]


def split_train(data: bytes) -> list[bytes]:
    """Cut what `from_frame` gave into trains that the format allows.

    The device asks for no longer ones, but Linux 6.1 does not count the segments of a packet that
    it forwards from a virtual machine or another TUN device.
    """
    if data[0] != TRAIN:
        return [data]
    _, tcp, segment = TRAIN_HEADER.unpack_from(data)
    step = MAX_SEGMENTS * segment
    ports, sequence, ack, length, flags, window, pseudo_sum = _TCP_FIELDS.unpack_from(
        data, TRAIN_HEADER.size + tcp
    )
    begin = TRAIN_HEADER.size + tcp + 4 * (length >> 4)
    size = len(data) - begin
    if size <= step:
        return [data]
    trains = []
    for at in range(0, size, step):
        payload = data[begin + at : begin + at + step]
        headers, cut = bytearray(data[TRAIN_HEADER.size : begin]), size - len(payload)
        _shorten_ip(headers, len(headers) + len(payload), at // segment)
        cleared = (_ONLY_FIRST if at else 0) | (_ONLY_LAST if at + step < size else 0)
        own_sequence, own_sum = (sequence + at) % 2**32, (pseudo_sum - cut) % 0xFFFF or 0xFFFF
        _TCP_FIELDS.pack_into(
            headers, tcp, ports, own_sequence, ack, length, flags & ~cleared, window, own_sum
        )
        trains.append(data[: TRAIN_HEADER.size] + headers + payload)
    return trains


def _shorten_ip(header: bytearray, length: int, segments_before: int) -> None:
    if header[0] >> 4 == 6:
        header[4:6] = (length - _IPV6_HEADER).to_bytes(2)
        return
    old_length, old_id = _IPV4_LENGTH_AND_ID.unpack_from(header, 2)
    new_id = (old_id + segments_before) % 2**16  # Each segment takes the next.
    _IPV4_LENGTH_AND_ID.pack_into(header, 2, length, new_id)
    adjust_ipv4_checksum(header, length - old_length + new_id - old_id)


def to_frame(data: bytes) -> bytes:
    """`data` has passed `heading_of`."""
    if data[0] != TRAIN:
        return _PLAIN + data
    _, start, segment = TRAIN_HEADER.unpack_from(data)
    packet = data[TRAIN_HEADER.size :]
    segmentation = _TCP_OVER[packet[0] >> 4]
    header = _VIRTIO.pack(_NEEDS_CHECKSUM, segmentation, 0, segment, start, _TCP_CHECKSUM_PLACE)
    return header + packet
