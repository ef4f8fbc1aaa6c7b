"""Serve a tunnel's status to Prometheus. Import this only when metrics are asked for."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from inc_proto.errors import NetworkError
from inc_proto.media.udp.address import Endpoint
from inc_proto.tunnel.status import TunnelStatus

_PREFIX = "inc_tunnel_"
_PATIENCE = 5.0  # Seconds that a scrape waits for the event loop.
# For each field of PeerStatus: its metric's kind, name and help.
_OF_A_PEER: dict[str, tuple[type[GaugeMetricFamily | CounterMetricFamily], str, str]] = {
    "up": (GaugeMetricFamily, "up", "Whether the peer is connected."),
    "loss": (GaugeMetricFamily, "loss_ratio", "Share of the hub's frames lost, before repair."),
    "round_trip": (GaugeMetricFamily, "round_trip_seconds", "Smoothed round trip of the link."),
    "queue_delay": (GaugeMetricFamily, "queue_delay_seconds", "Wait before a packet is sent."),
    "signal": (GaugeMetricFamily, "signal_dbm", "Signal of the hub's frames at the spoke."),
    "rate": (GaugeMetricFamily, "rate_bits_per_second", "Wi-Fi rate of the hub's frames."),
    "connections": (CounterMetricFamily, "connections", "Handshakes that were completed."),
    "sent_packets": (CounterMetricFamily, "sent_packets", "Inner packets queued for the peer."),
    "sent_bytes": (CounterMetricFamily, "sent_bytes", "Inner bytes queued for the peer."),
    "received_packets": (CounterMetricFamily, "received_packets", "Inner packets from the peer."),
    "received_bytes": (CounterMetricFamily, "received_bytes", "Inner bytes from the peer."),
}


@contextlib.contextmanager
def serving_metrics(endpoint: Endpoint, status: Callable[[], TunnelStatus]) -> Iterator[Endpoint]:
    """Gives the address that was bound. `status` is called in the running event loop."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    host, port = endpoint.address[:2]
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise NetworkError(f"cannot serve metrics on {endpoint}: {error.strerror}") from None
    try:
        yield endpoint.with_port(server.server_port)
    finally:
        server.shutdown()
        server.server_close()


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], TunnelStatus]) -> None:
        self._status = status
        self._loop = asyncio.get_running_loop()

    def collect(self) -> Iterator[Metric]:
        """It runs in the server's thread, which must not touch the state machines."""

        async def ask() -> TunnelStatus:
            return self._status()

        return _metrics_of(asyncio.run_coroutine_threadsafe(ask(), self._loop).result(_PATIENCE))


def _metrics_of(status: TunnelStatus) -> Iterator[Metric]:
    for field, (kind, name, summary) in _OF_A_PEER.items():
        family = kind(_PREFIX + name, summary, labels=["peer"])
        for peer, figures in status.peers.items():
            if (value := getattr(figures, field)) is not None:
                family.add_metric([peer], value)
        yield family
    drops = CounterMetricFamily(
        _PREFIX + "dropped_packets", "Inner packets dropped.", labels=["peer", "reason"]
    )
    by_peer = {"": status.dropped} | {name: each.dropped for name, each in status.peers.items()}
    for peer, counts in by_peer.items():
        for reason, count in counts.items():
            drops.add_metric([peer, reason], count)
    yield drops
    yield CounterMetricFamily(
        _PREFIX + "rejected_frames", "Outer junk, repeats and forgeries.", status.rejected_frames
    )
    if status.airtime_saved is not None:
        yield GaugeMetricFamily(
            _PREFIX + "airtime_saved_ratio",
            "Estimated share of transmissions that coding has saved.",
            status.airtime_saved,
        )
