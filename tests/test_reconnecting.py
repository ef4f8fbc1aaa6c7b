import asyncio
import logging

import pytest

from inc_proto import InputError, PeerTimeoutError, TransferError
from inc_proto.reconnecting import keep_connected

pytestmark = pytest.mark.usefixtures("virtual_time")
REFUSED, SILENT = TransferError("refused"), PeerTimeoutError("silent")


async def pauses(*tries, calling=True):
    """Each try is an error of connecting, or the seconds that its flow lasts before it is lost."""
    script, began = iter([*tries, InputError("no try would mend this")]), []
    time = asyncio.get_running_loop().time

    async def connect():
        began.append(time())
        if isinstance(step := next(script), Exception):
            raise step
        return step

    async def carry(seconds):
        await asyncio.sleep(seconds)
        raise TransferError("lost")

    with pytest.raises(InputError):
        await keep_connected(connect, carry, logging.getLogger("inc_proto"), calling=calling)
    lasted = [step if isinstance(step, int) else 0 for step in tries]
    return [round(began[n + 1] - began[n] - seconds, 1) for n, seconds in enumerate(lasted)]


async def test_the_pause_grows_to_a_cap_while_tries_fail_at_once(caplog):
    assert await pauses(*[REFUSED, 0] * 4) == [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2, 2]
    assert caplog.messages == ["refused", "lost"]


async def test_a_flow_that_lasted_or_a_timeout_shortens_the_pause_again(caplog):
    tries = REFUSED, REFUSED, 60, REFUSED, SILENT, SILENT
    assert await pauses(*tries) == [0.1, 0.2, 0.1, 0.2, 0.1, 0.1]
    assert caplog.messages == ["refused", "lost", "refused", "silent"]


async def test_the_end_that_is_called_never_pauses():
    assert await pauses(REFUSED, 0, REFUSED, calling=False) == [0, 0, 0]
