"""What the first version of the transfer does with folders that only the second takes whole."""

import os

from tests.commands import ANY_PORT
from tests.transfer.trees import fill, mode_of, tree

RECEIVE = "receive", "a", "--listen", ANY_PORT, "--out=out", "--quiet", "--overwrite"


def test_an_old_receiver_gets_all_that_it_can_take(start, start_old, top, out):
    fill(top, {"a": b"first", "z": b"last", os.fsdecode(b"\xff"): b""})
    (top / "link").symlink_to("a")
    to = start_old(*RECEIVE).address()
    sending = start("send", "a=top", "--links=keep", "--quiet", "--to", to)
    sending.fails(1, "'top/link' is a link", "UTF-8")
    assert tree(out / "top") == {"a": b"first", "z": b"last"}


def test_an_old_sender_updates_a_folder(start, start_old, top, out):
    fill(top, {"a": b"same", "private": b"new", "tool": b"added"})
    fill(out / "top", {"a": b"same", "private": b"older"})
    (top / "tool").chmod(0o755)
    (out / "top/private").chmod(0o600)
    start_old("send", "a=top", "--quiet", "--to", start(*RECEIVE).address()).succeeds()
    assert tree(out / "top") == tree(top)
    assert mode_of(out / "top/private") == 0o600
    assert mode_of(out / "top/tool") & 0o100
