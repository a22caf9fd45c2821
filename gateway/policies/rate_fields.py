"""The three styles of rate-limit field."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

from gateway.store.rules import Bucket, Standing

# A limit's name, the rule that applied to this caller, and where that leaves them.
Report: TypeAlias = tuple[str, Bucket, Standing]

_NAMES = {
    "x-ratelimit": tuple(f"X-RateLimit-{part}" for part in ("Limit", "Remaining", "Used", "Reset", "Resource")),
    "ratelimit-epoch": ("RateLimit-Limit", "RateLimit-Remaining", "RateLimit-Reset"),
    "ietf": ("RateLimit-Policy", "RateLimit"),
}


def whole_seconds(milliseconds: int) -> int:
    return -(-milliseconds // 1000)


def _tightness(report: Report) -> tuple[int, int, int]:
    _, _, standing = report
    return standing.remaining, -standing.retry_in, -standing.full_at


class RateFields:
    def __init__(self, styles: Collection[str]) -> None:
        self.names = tuple(name for style in styles for name in _NAMES[style])
        self._prefixed = "x-ratelimit" in styles
        self._epoch = "ratelimit-epoch" in styles
        self._ietf = "ietf" in styles

    def describe(
        self, fields: dict[str, str], reports: Sequence[Report], slots: Sequence[tuple[str, int, int]]
    ) -> None:
        """Each of `slots` is a concurrency limit's name, its size and how much of it is taken."""
        if reports:
            name, bucket, standing = reports[0] if len(reports) == 1 else min(reports, key=_tightness)
            limit, remaining, reset = str(bucket.burst), str(standing.remaining), str(whole_seconds(standing.full_at))
            if self._prefixed:
                fields["X-RateLimit-Limit"] = limit
                fields["X-RateLimit-Remaining"] = remaining
                fields["X-RateLimit-Used"] = str(bucket.burst - standing.remaining)
                fields["X-RateLimit-Reset"] = reset
                fields["X-RateLimit-Resource"] = name
            if self._epoch:
                fields["RateLimit-Limit"] = limit
                fields["RateLimit-Remaining"] = remaining
                fields["RateLimit-Reset"] = reset
        if self._ietf and (reports or slots):
            policies, states = [], []
            for name, bucket, standing in reports:
                # The window is in whole seconds, so a rate such as 5/500ms is scaled to fit one.
                window = whole_seconds(bucket.period)
                policies.append(f'"{name}";q={bucket.count * window * 1000 // bucket.period};w={window}')
                states.append(f'"{name}";r={standing.remaining};t={whole_seconds(standing.more_in)}')
            for name, size, taken in slots:
                policies.append(f'"{name}";q={size};qu="concurrent-requests"')
                states.append(f'"{name}";r={max(0, size - taken)}')
            fields["RateLimit-Policy"] = ", ".join(policies)
            fields["RateLimit"] = ", ".join(states)
