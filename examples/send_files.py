"""Send a different file to each of two receivers, with keys, over a link that loses 30%."""

import asyncio
import os
import tempfile
from pathlib import Path

from inc_proto import Key, Link, Receiver, Sender, receive_files, send_files


async def main(folder):
    key = Key.generate(["alice", "bob"])
    paths = {"alice": folder / "map.bin", "bob": folder / "song.bin"}
    for path in paths.values():
        path.write_bytes(os.urandom(2_000_000))

    async with (
        Receiver("alice", "127.0.0.1:0", key=key.for_receiver("alice")) as alice,
        Receiver("bob", "127.0.0.1:0", key=key.for_receiver("bob")) as bob,
        # On a real network there is no link: all three would name one multicast group.
        Link({"alice": alice.address, "bob": bob.address}, channel="loss:0.3") as link,
        Sender(paths, link.address, key=key) as sender,
    ):
        await asyncio.gather(
            send_files(sender, paths),
            receive_files(alice, folder / "alice"),
            receive_files(bob, folder / "bob"),
        )

    for name, path in paths.items():
        exact = (folder / name / path.name).read_bytes() == path.read_bytes()
        print(f"{name} has {'an exact' if exact else 'a WRONG'} copy of {path.name}")
    print(f"coding saved about {sender.statistics().airtime_saved:.0%} of the airtime")


with tempfile.TemporaryDirectory() as scratch:
    asyncio.run(main(Path(scratch)))
