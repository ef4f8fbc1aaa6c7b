"""Run whole transfers in virtual time under random faults: python -m tools.soak [COUNT [FIRST]].

Each schedule comes from its seed alone, so `python -m tools.soak 1 SEED` replays a failure.
Seeds are spread as sweeps are. The workers of a Dask cluster must be able to import `tools`.
"""

import argparse
import traceback
from functools import partial
from itertools import chain
from random import Random

from inc_proto.channel.files import load_channel
from inc_proto.channel.model import Channel
from inc_proto.cli.research.common import add_executor_options, counting_progress
from inc_proto.limits import FIELD_ORDERS, IPV4_HEADERS
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.executors import chosen_executor, run_all
from inc_proto.sim.virtual_network import SENDER, VirtualNetwork
from inc_proto.wire.keys import Key
from tools.soak import broadcast, fading, faults, turns
from tools.soak.traffic import Traffic

TIMEOUT = 30.0
BATCH = 25  # Schedules in one task. More cost less to hand out, but spread less evenly.


def random_channel(random, receivers):
    if random.random() < 0.2:  # A short cycle, with which the sender could fall into step.
        cycle = [random.getrandbits(receivers) for _ in range(random.randrange(2, 6))]
        for receiver in range(receivers):
            cycle[random.randrange(len(cycle))] |= 1 << receiver
        return Channel.from_trace(cycle, receivers)
    losses = ",".join(str(random.choice([0, 0.1, 0.3, 0.5, 0.7])) for _ in range(receivers))
    presets = ["two-state", "four-state", "four-state-periodic", "rate-adaptation"]
    return load_channel(random.choice([f"loss:{losses}", *presets * (receivers == 2)]), receivers)


def random_network(random, seed):
    names = tuple(f"rx{n}" for n in range(random.choice([1, 2, 2, 2, 2, 3, 4, 4, 7])))
    channel = random_channel(random, len(names))
    schemes = ["routing", "pairs", "group", *["inc7", "inc5", "inc5-priority"] * (len(names) <= 2)]
    settings = SenderSettings(
        names,
        random.choice([None, None, *schemes]),
        random.choice(FIELD_ORDERS),
        frame_size=(mtu := random.choice([576, 576, 1500])) - IPV4_HEADERS,
        rate=random.choice([None, None, 2e6, 50e6]),
        timeout=TIMEOUT,
        prune_every=random.choice([3, 20, 768]),
        first_counter=random.choice([0, 2**27, 2**32, 2**33]) + 2**32 - random.randrange(200),
        extended=random.random() < 0.9,
    )
    local = random.random() < 0.7
    link = LinkSettings(
        seed=seed,
        rate=random.choice([None, 5e6, 50e6]),
        delay=random.choice([0, 0.001, 0.02, 0.3]),
        jitter=random.choice([0, 0, 0.002, 0.05]),
        duplication=random.choice([0, 0, 0.2]),
        corruption=random.choice([0, 0, 0.1]),
        ack_loss=random.choice([0, 0.2, 0.5]),
        first_slot=2**32 - random.randrange(200),
    )
    sizes = [0, 1, settings.packet_size, 10_000, 30_000, 30_000, 80_000]
    data = {name: random.randbytes(random.choice(sizes) + random.randrange(2)) for name in names}
    key = Key(random.randbytes(32), {name: random.randbytes(32) for name in names})
    network = VirtualNetwork(data, channel, settings, link, key, mtu=mtu, local=local)
    for name in names:
        network.start_receiver(name, extended=random.random() < 0.8)
    if random.random() < 0.7:
        Traffic(network, random)
    return network


def inflict_fault(network, random, gone):
    name, seconds = random.choice(list(network.data)), random.choice([0.01, 0.5, 5])
    faults.begin(network, random.choice(faults.FAULTS), name, gone)
    network.run(seconds, until=lambda: False)
    faults.end(network)
    if SENDER not in network.machines:
        network.start_sender()
    if name not in network.machines and name not in gone:
        network.start_receiver(
            name, socket_buffer=random.choice([2, 0xFFFF]), extended=random.random() < 0.8
        )


def run_schedule(seed, on_wifi=False):
    """Raises AssertionError on a hang, a wrong byte, a false success or a needless failure."""
    random, gone = Random(seed), set()
    network = (
        fading.random_network(random, seed, TIMEOUT) if on_wifi else random_network(random, seed)
    )
    frames = network.link.statistics
    for _ in range(random.randrange(4)):
        due = frames.transmissions + random.randrange(1, 150)
        network.run(until=lambda due=due: frames.transmissions >= due or network.sender.finished)
        inflict_fault(network, random, gone)
        for name, data in network.data.items():
            assert data.startswith(network.received[name]), f"{name} got a wrong byte"
    assert network.run(20 * TIMEOUT), "the sender hangs"
    for name, flow in network.sender.statistics().receivers.items():
        assert network.data[name].startswith(network.received[name]), f"{name} got a wrong byte"
        if flow.state == "done":
            assert network.received[name] == network.data[name], f"false success for {name}"
        else:
            assert name in gone, f"needless failure: {network.sender.peers[name].error}"
    network.stop(SENDER)
    network.run(2 * TIMEOUT, until=lambda: False)
    for name, receiver in network.receivers.items():
        assert name in gone or receiver.session is None, f"{name} hangs"


def failures_among(run, seeds):
    failures = []
    for seed in seeds:
        try:
            run(seed)
        except Exception:
            failures.append(f"seed {seed} failed:\n{traceback.format_exc(limit=-3)}")
    return failures


def soak(executor, seeds, progress=None, run=run_schedule):
    """A report of each failure, in the order of the seeds, whichever executor runs them."""
    batches = [seeds[start : start + BATCH] for start in range(0, len(seeds), BATCH)]
    task = partial(failures_among, run)
    return list(chain.from_iterable(run_all(executor, task, batches, progress)))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--turns", action="store_true", help="on a half-duplex radio")
    parser.add_argument("--broadcast", action="store_true", help="feeds for many, and one way")
    parser.add_argument("--fading", action="store_true", help="on fading Wi-Fi")
    add_executor_options(parser)
    args = parser.parse_args(arguments)
    with (
        chosen_executor(args.jobs, args.dask) as executor,
        counting_progress(f"batches of {BATCH} schedules", quiet=False) as progress,
    ):
        seeds = range(args.first, args.first + args.count)
        run = turns.run_schedule if args.turns else partial(run_schedule, on_wifi=args.fading)
        failures = soak(
            executor, seeds, progress, broadcast.run_schedule if args.broadcast else run
        )
    print(*failures, f"{args.count - len(failures)} passed, {len(failures)} failed", sep="\n")
    return int(bool(failures))
