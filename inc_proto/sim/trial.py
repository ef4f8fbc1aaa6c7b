"""The record of one trial, and the figures that follow from it."""

from dataclasses import dataclass, field

import numpy as np

from inc_proto.sim.experiment import Times

PERCENTILES = (50, 90, 99)


@dataclass(frozen=True)
class Trial:
    duration: float
    arrived: list[Times]  # By flow, when each packet reached the sender ...
    delivered: list[Times]  # ... and when its receiver decoded it; infinite if it has not.
    operations: dict[str, int]
    receiver_buffer: float | None  # The mean over time and receivers, pruned by the lists.
    index_pruned_buffer: float | None = None  # The same, pruned by (i*, j*).
    # At the end, by queue: the four lengths and the null activities.
    queues: dict[str, list[float]] = field(default_factory=dict)

    def figures(self) -> dict[str, float]:
        """A backlog counts the packets that have arrived and are not yet decoded."""
        arrived, delivered = np.concatenate(self.arrived), np.concatenate(self.delivered)
        done, half = np.isfinite(delivered), self.duration / 2
        final_backlog = np.count_nonzero(~done)
        half_way_backlog = np.count_nonzero((arrived <= half) & (delivered > half))
        waited = (np.minimum(delivered, self.duration) - arrived).clip(min=0)
        figures = {
            "throughput": np.count_nonzero(done) / self.duration,
            "final_backlog": final_backlog,
            "mean_backlog": waited.sum() / self.duration,
            "backlog_growth": (final_backlog - half_way_backlog) / half,
        }
        if self.receiver_buffer is not None:
            figures["mean_receiver_buffer"] = self.receiver_buffer
        if self.index_pruned_buffer is not None:
            figures["mean_receiver_buffer_index_pruned"] = self.index_pruned_buffer
        if done.any():
            figures["mean_delay"] = waited[done].mean()
            delays = np.percentile(waited[done], PERCENTILES)
            figures |= {f"delay_p{rank}": at for rank, at in zip(PERCENTILES, delays, strict=True)}
        # Capacity bounds this, but not the plain sum: past it, flows are served in another ratio.
        served = min(
            (np.isfinite(times).mean() for times in self.delivered if len(times)), default=0
        )
        figures["throughput_in_ratio"] = served * len(arrived) / self.duration
        return {name: float(value) for name, value in figures.items()}
