"""The `limits` section."""

import re
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import model_validator

from gateway.config.mistakes import KeyMistakeError, suggest
from gateway.config.schema.values import Count, Section, from_text, parse_seconds, written

_RATE = re.compile(r"(\d{1,12}) ?/ ?(\w[\w.]*)", re.ASCII)
_PERIODS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_PER = re.compile(r"(consumer|ip|credential|global)|(header|claim|param): ?([!-~]+)")
_PER_FORMS = ("consumer", "ip", "credential", "global", "header:NAME", "claim:NAME", "param:NAME")
# A bucket's level is tokens times period, which Lua must hold exactly in a double.
_MAX_LEVEL = 2**52


@dataclass(frozen=True)
class Rate:
    count: int
    period_ms: int


def _parse_rate(text: str) -> Rate | None:
    match = _RATE.fullmatch(text.lower())
    if match is None or int(match[1]) == 0:
        return None
    count, period = int(match[1]), match[2]
    period_ms = round((_PERIODS.get(period) or parse_seconds(period) or 0) * 1000)
    if not period_ms and period.isalpha():
        raise ValueError(f"unknown period; {suggest(period, _PERIODS)}")
    if count * period_ms > _MAX_LEVEL:
        raise ValueError("too large to count exactly; write the same rate over a shorter period")
    return Rate(count, period_ms) if period_ms else None


@dataclass(frozen=True)
class Per:
    kind: str
    name: str


def _parse_per(text: str) -> Per:
    match = _PER.fullmatch(text)
    if match is None:
        raise ValueError(f"not a way to tell callers apart; {suggest(text, _PER_FORMS)}")
    return Per(match[1] or match[2], match[3] or "")


RateText = Annotated[Rate, from_text(_parse_rate, "write N/second, N/minute, N/hour, N/day or N/30s, with N above 0")]
PerText = Annotated[Per, from_text(_parse_per, f"write one of {', '.join(_PER_FORMS)}")]


class Limit(Section):
    rate: RateText
    """How fast tokens come back: `N/second`, `N/minute`, `N/hour`, `N/day` or `N/30s`."""
    burst: Count | None = None
    """How many tokens the bucket holds. The default is the rate's N."""
    per: PerText = written("consumer")
    """Who shares a bucket: `consumer`, `ip`, `credential`, `global`, `header:NAME`, `claim:NAME` or
    `param:NAME`. A request that lacks the thing is counted by its address."""

    @model_validator(mode="after")
    def _countable(self) -> Self:
        if self.burst and self.burst * self.rate.period_ms > _MAX_LEVEL:
            raise KeyMistakeError("burst", "too large to count exactly; write the rate over a shorter period")
        return self
