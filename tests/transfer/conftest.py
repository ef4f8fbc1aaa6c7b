import asyncio
import os

import pytest

from inc_proto import Receiver, Sender, receive_files, send_files
from tests.commands import ANY_PORT


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def usual_umask():
    """The test may set another."""
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def top(tmp_path):
    """A folder to send."""
    (tmp_path / "top").mkdir()
    return tmp_path / "top"


@pytest.fixture
def transfer(out):
    """Sends paths to one receiver, and gives each side's result or error.

    Afterwards `transfer.cost` is the bytes on the medium, in both directions.
    """

    async def transfer(
        *paths, overwrite=False, into=out, expect=None, receiving=None, delete=False, **options
    ):
        async with (
            Receiver("a", ANY_PORT) as receiver,
            Sender(["a"], receiver.address, timeout=20) as sender,
        ):
            results = await asyncio.gather(
                send_files(sender, {"a": paths}, **options),
                receive_files(
                    receiver,
                    into,
                    overwrite=overwrite,
                    expect=expect,
                    progress=receiving,
                    delete=delete,
                ),
                return_exceptions=True,
            )
        transfer.cost = sender.statistics().bytes_sent + sender.statistics().uplink_bytes
        return results

    return transfer


@pytest.fixture
def copy(transfer):
    """A transfer that must succeed. Gives the receiver's result."""

    async def copy(*paths, **options):
        results = await transfer(*paths, **options)
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results[1]

    return copy
