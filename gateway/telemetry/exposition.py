"""A snapshot of the metrics in Prometheus's text format."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from gateway.telemetry.metrics import BUCKETS, FAMILIES, Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BOUNDS = (*map(str, BUCKETS), "+Inf")


class _SnapshotCollector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        for name, family in FAMILIES.items():
            series = [(list(map(str, labels)), values) for labels, values in self._snapshot.get(name, {}).items()]
            if family.kind == "histogram":
                histogram = HistogramMetricFamily(name, family.help, labels=family.labels)
                for labels, (*counts, total) in series:
                    histogram.add_metric(labels, list(zip(_BOUNDS, accumulate(counts), strict=True)), total)
                yield histogram
            else:
                kind = CounterMetricFamily if family.kind == "counter" else GaugeMetricFamily
                metric = kind(name, family.help, labels=family.labels)
                for labels, (value,) in series:
                    metric.add_metric(labels, value)
                yield metric


def render(snapshot: Snapshot) -> bytes:
    """Slow with many routes, and touches nothing live, so callers run it in a thread."""
    registry = CollectorRegistry()
    registry.register(_SnapshotCollector(snapshot))
    return generate_latest(registry)
