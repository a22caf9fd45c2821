"""A route's limits: a request is charged to all of them or to none. The lockout rides in the same decision."""

from collections.abc import Awaitable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from gateway.http.errors import GatewayError, try_again
from gateway.http.message import Request, Response
from gateway.http.policy import Policy
from gateway.policies.auth.lockout import LockoutGuard
from gateway.policies.auth.refusals import Refusals
from gateway.policies.meters import Meter
from gateway.policies.rate_fields import RateFields, Report
from gateway.store.rules import Bucket, Claim, Op, Outcome, Slot, Store, StoreUnavailableError

# Nobody can say when a slot will come free.
_SLOT_RETRY_MILLISECONDS = 1000


@dataclass(slots=True)
class _Charge:
    """What a request took, in the order of the meters."""

    claims: Sequence[Claim]
    outcomes: list[Outcome]
    slots: list[tuple[str, Slot]]


class Limits(Policy):
    def __init__(
        self,
        meters: Sequence[Meter],
        lockout: LockoutGuard | None,
        refusals: Refusals,
        fields: RateFields,
        store: Store,
    ) -> None:
        self._meters = meters
        self._lockout = lockout
        self._refusals = refusals
        self._fields = fields
        self._store = store

    async def on_request(self, request: Request) -> None:
        try:
            claims: list[Claim] = [meter.claim(request) for meter in self._meters]
        except GatewayError as error:
            raise await self._unless_locked(request, error) from None
        outcomes = await self._decide(request, claims)
        if outcomes is not None:
            self._judge(request, claims, outcomes)

    async def _unless_locked(self, request: Request, error: GatewayError) -> GatewayError:
        """Any other answer would tell a locked-out caller that its credential was right."""
        if self._lockout is not None:
            await self._lockout.review(request, (), self._refusals)
        return error

    async def _decide(self, request: Request, claims: list[Claim]) -> Sequence[Outcome] | None:
        locks = () if self._lockout is None else self._lockout.checks(request)
        try:
            outcomes = await self._store.decide([*claims, *locks] if locks else claims)
        except StoreUnavailableError:
            self._count_all("unavailable")
            raise try_again("Limits cannot be checked now.") from None
        if outcomes is None:
            self._count_all("unchecked")
        elif self._lockout is not None:
            self._lockout.enforce(request, outcomes[len(claims) :], self._refusals)
            return outcomes[: len(claims)]
        return outcomes

    def _judge(self, request: Request, claims: Sequence[Claim], outcomes: Sequence[Outcome]) -> None:
        self._describe(request, claims, outcomes)
        longest, refuser = 0, None
        for meter, (_, rule), outcome in zip(self._meters, claims, outcomes, strict=True):
            if outcome[0] and rule.shadow:
                meter.count("shadow_refused")
                request.shadow_refusals += f" {meter.name}"
            elif outcome[0]:
                meter.count("refused")
                wait = rule.standing(outcome).retry_in if isinstance(rule, Bucket) else _SLOT_RETRY_MILLISECONDS
                if wait > longest or refuser is None:
                    longest, refuser = wait, meter
        if refuser is not None:
            raise refuser.refusal(longest)
        for meter, outcome in zip(self._meters, outcomes, strict=True):
            if not outcome[0]:
                meter.count("allowed")

    def _describe(self, request: Request, claims: Sequence[Claim], outcomes: Sequence[Outcome]) -> None:
        reports: list[Report] = []
        slots = []
        for meter, (_, rule), outcome in zip(self._meters, claims, outcomes, strict=True):
            if rule.shadow:
                continue
            if isinstance(rule, Bucket):
                reports.append((meter.name, rule, rule.standing(outcome)))
            elif isinstance(rule, Slot):
                slots.append((meter.name, rule.limit, outcome[1]))
        self._fields.describe(request.answer_fields, reports, slots)

    def _count_all(self, result: str) -> None:
        for meter in self._meters:
            meter.count(result)


class ReturnableLimits(Limits):
    """For limits that give something back: a concurrency slot, or the tokens of a 304."""

    async def on_request(self, request: Request) -> None:
        try:
            claims: list[Claim] = [meter.claim(request) for meter in self._meters]
        except GatewayError as error:
            raise await self._unless_locked(request, error) from None
        # Noted before the wait, because a client that leaves meanwhile may still be granted its slots.
        slots = [(key, rule) for key, rule in claims if isinstance(rule, Slot)]
        request.holds_a_slot = bool(slots)
        request.notes[self] = charge = _Charge(claims, [], slots)
        try:
            if (outcomes := await self._decide(request, claims)) is not None:
                self._judge(request, claims, outcomes)
                charge.outcomes += outcomes
        except GatewayError as error:
            if error.status != 503:
                del request.notes[self]  # refused, so nothing was taken; a call that timed out may have run
            raise

    def on_response(self, request: Request, response: Response) -> Awaitable[None] | None:
        charge: _Charge | None = request.notes.get(self)
        if charge is None or not charge.outcomes:
            return None
        returns: dict[int, Claim] = {}
        for index, (meter, (key, rule)) in enumerate(zip(self._meters, charge.claims, strict=True)):
            if charge.outcomes[index][0]:
                continue
            if isinstance(rule, Bucket) and rule.cost and response.status == 304 and meter.limit.free_not_modified:
                returns[index] = key, rule.refund(charged_at=charge.outcomes[index][-1])
            elif isinstance(rule, Slot) and isinstance(response.body, bytes):
                # Before the answer goes out, so that the client's next request finds it free on any gateway.
                returns[index] = key, rule.doing(Op.RELEASE)
        return self._give_back(request, charge, returns) if returns else None

    def on_finish(self, request: Request) -> None:
        charge: _Charge | None = request.notes.get(self)
        for key, slot in charge.slots if charge else ():
            self._store.release(key, slot)

    async def _give_back(self, request: Request, charge: _Charge, returns: dict[int, Claim]) -> None:
        with suppress(StoreUnavailableError):
            outcomes = await self._store.decide(list(returns.values()))
            if outcomes is None:
                return
            for (index, (_, rule)), outcome in zip(returns.items(), outcomes, strict=True):
                if isinstance(rule, Bucket):
                    charge.outcomes[index] = outcome
                else:
                    charge.slots.clear()
            self._describe(request, charge.claims, charge.outcomes)
