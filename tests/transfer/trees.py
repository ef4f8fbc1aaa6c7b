import hashlib
import stat
from random import Random

DATA = Random(0).randbytes(3_000_000)
_words = [Random(seed).randbytes(3).hex().encode() for seed in range(200)]
TEXT = b" ".join(Random(0).choices(_words, k=450_000))  # It shrinks to about a fifth.


def tree(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def mode_of(path):
    return stat.S_IMODE(path.lstat().st_mode)


def partial_name(name, receiver="a"):
    """The stored format, spelled out so that it cannot change unnoticed."""
    return f".{hashlib.sha256(f'{receiver}/{name}'.encode()).hexdigest()[:24]}.v1.inc-part"
