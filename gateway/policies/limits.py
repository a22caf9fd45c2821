"""A route's limits: a request is charged to all of them or to none."""

from collections.abc import Mapping

from gateway.config.schema.limits import Limit
from gateway.http.errors import GatewayError
from gateway.http.message import Request
from gateway.http.policy import Policy
from gateway.policies.callers import caller_of
from gateway.policies.rate_fields import RateFields, whole_seconds
from gateway.store.rules import Bucket, Store, StoreUnavailableError
from gateway.telemetry.metrics import Metrics


class Limits(Policy):
    def __init__(self, limits: Mapping[str, Limit], fields: RateFields, store: Store, metrics: Metrics) -> None:
        self._limits = [
            (
                name,
                caller_of(limit.per),
                Bucket(limit.rate.count, limit.rate.period_ms, limit.burst or limit.rate.count),
            )
            for name, limit in limits.items()
        ]
        self._fields = fields
        self._store = store
        self._decisions = metrics.counter("gateway_rate_limit_decisions_total")

    async def on_request(self, request: Request) -> None:
        claims = [(f"{{{caller(request)}}}:rate:{name}", bucket) for name, caller, bucket in self._limits]
        try:
            outcomes = await self._store.decide(claims)
        except StoreUnavailableError:
            self._count_all("unavailable")
            raise GatewayError(503, "Rate limits cannot be checked now.", fields=[("Retry-After", "1")]) from None
        if outcomes is None:
            self._count_all("unchecked")
            return
        reports = [
            (name, bucket, bucket.standing(outcome))
            for (name, _, bucket), outcome in zip(self._limits, outcomes, strict=True)
        ]
        request.answer_fields += self._fields.describe(reports)
        refusals = [(standing.retry_in, name) for name, _, standing in reports if standing.retry_in]
        if not refusals:
            self._count_all("allowed")
            return
        for _, name in refusals:
            self._decisions[name, "refused"] += 1
        wait, name = max(refusals)
        raise GatewayError(429, f"Rate limit '{name}' exceeded.", fields=[("Retry-After", str(whole_seconds(wait)))])

    def _count_all(self, result: str) -> None:
        for name, _, _ in self._limits:
            self._decisions[name, result] += 1
