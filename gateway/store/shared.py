"""The store that gateways share through Redis.

Group commit: while one script call is in flight, decisions queue, and the next call settles them all.
That is exact, needs no timer, and adds no wait when the gateway is idle.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable, Sequence
from struct import Struct
from typing import Any, Literal, TypeAlias

from gateway.store.link import LinkDownError, RedisLink, Script
from gateway.store.memory import MemoryStore
from gateway.store.rules import Claim, Op, Outcome, Rule, Slot, StoreUnavailableError, caller_tag, is_admitted

DECIDE = Script.packaged("decide.lua")
_SIZE = Struct("!H")
_OUTCOME = Struct("!?4q")
# Redis serves nobody else during a script, so one call stays within a few milliseconds.
_MOST_KEYS_A_CALL = 512
# There each caller is a call of its own, and all of a round's calls share one deadline.
_MOST_KEYS_A_ROUND_IN_A_CLUSTER = 32
_MOST_QUEUED = 100_000

log = logging.getLogger(__name__)

_Answer: TypeAlias = asyncio.Future[Sequence[Outcome] | None]
_Pending: TypeAlias = tuple[Sequence[Claim], _Answer | None]


class SharedStore:
    def __init__(
        self,
        link: RedisLink,
        local: MemoryStore,
        on_failure: Literal["local", "allow", "deny"],
        lease: float,
        script: Script = DECIDE,
    ) -> None:
        self._link = link
        self._local = local
        self._on_failure = on_failure
        self._script = script
        self._loop = asyncio.get_running_loop()
        self._queue: deque[_Pending] = deque()
        # Beyond the bound, the oldest are left to their leases.
        self._unreleased: deque[Claim] = deque(maxlen=_MOST_QUEUED // 10)
        # What Redis last said of each key, for `local` to carry on from. When the newer map fills, the older goes.
        self._latest: dict[str, tuple[Rule, Outcome]] = {}
        self._earlier: dict[str, tuple[Rule, Outcome]] = {}
        self._most_remembered = local.capacity // 2
        self._committer: asyncio.Task[None] | None = None
        self._most_keys = _MOST_KEYS_A_ROUND_IN_A_CLUSTER if link.clustered else _MOST_KEYS_A_CALL
        self._renewer = self._loop.create_task(self._renew_slots(lease))

    def decide(self, claims: Sequence[Claim]) -> _Answer:
        answer: _Answer = self._loop.create_future()
        for key, rule in claims:
            if isinstance(rule, Slot) and rule.op is Op.RELEASE:
                self._local.release(key, rule)  # first, so that no renewal can follow it
        if not self._link.up:
            self._do_without_redis(claims, answer)
        elif len(self._queue) >= _MOST_QUEUED:
            answer.set_exception(StoreUnavailableError())
        else:
            self._submit(claims, answer)
        return answer

    def release(self, key: str, slot: Slot) -> None:
        self._local.release(key, slot)
        self._submit([(key, slot.doing(Op.RELEASE))], None)

    async def close(self) -> None:
        """Waits for what is queued, which the link's deadline bounds."""
        self._renewer.cancel()
        await asyncio.wait(filter(None, [self._renewer, self._committer]))

    async def _renew_slots(self, lease: float) -> None:
        """Also writes back the slots that Redis lost, or that were taken while it was away."""
        while True:
            await asyncio.sleep(lease / 3)
            if self._link.up:
                for key, held in self._local.slots.items():
                    for slot in held.values():
                        self._submit([(key, slot.doing(Op.RENEW))], None)

    def _submit(self, claims: Sequence[Claim], answer: _Answer | None) -> None:
        # Ahead of anything else, so that a caller does not find its own old slots taken.
        while self._unreleased and self._link.up:
            self._queue.append(([self._unreleased.popleft()], None))
        self._queue.append((claims, answer))
        if self._committer is None:
            self._committer = self._loop.create_task(self._commit_queue())

    async def _commit_queue(self) -> None:
        try:
            while self._queue:
                batch, keys = [], 0
                while self._queue and keys < self._most_keys:
                    batch.append(self._queue.popleft())
                    keys += len(batch[-1][0])
                try:
                    if self._link.clustered:
                        await asyncio.gather(*map(self._commit, _by_caller(batch)))
                    else:
                        await self._commit(batch)
                except Exception:
                    log.exception("a reply from Redis could not be used")
                    for claims, answer in batch:
                        self._do_without_redis(claims, answer)
        finally:
            self._committer = None

    async def _commit(self, batch: list[_Pending]) -> None:
        prefix = self._link.prefix
        keys, records = [], []
        for claims, _ in batch:
            records.append(_SIZE.pack(len(claims)))
            for key, rule in claims:
                keys.append(prefix + key)
                records.append(rule.packed)
        try:
            reply = await self._link.run(self._script, keys, b"".join(records))
        except LinkDownError:
            for claims, answer in batch:
                self._do_without_redis(claims, answer)
            return
        settled: list[Any] = list(_OUTCOME.iter_unpack(reply))
        self._local.follow_clock(settled[0][-1])
        if len(self._latest) > self._most_remembered:
            self._latest, self._earlier = {}, self._latest
        latest, index = self._latest, 0
        for claims, answer in batch:
            outcomes = settled[index : index + len(claims)]
            awaited = answer is not None and not answer.done()
            for key, rule in claims:
                if not isinstance(rule, Slot):
                    latest[key] = rule, settled[index]
                elif rule.op is Op.ACQUIRE and awaited and not settled[index][0] and is_admitted(claims, outcomes):
                    self._local.hold(key, rule)
                index += 1
            if answer is not None and awaited:
                answer.set_result(outcomes)

    def _do_without_redis(self, claims: Sequence[Claim], answer: _Answer | None) -> None:
        self._unreleased.extend((key, rule) for key, rule in claims if isinstance(rule, Slot) and rule.op is Op.RELEASE)
        if answer is None or answer.done():
            return
        if self._on_failure == "deny":
            answer.set_exception(StoreUnavailableError())
        elif self._on_failure == "allow":
            answer.set_result(None)
        else:
            for key, _ in claims:
                older = self._earlier.pop(key, None)
                if (known := self._latest.pop(key, older)) is not None:
                    self._local.remember(key, *known)
            answer.set_result(self._local.decide_now(claims))


def _by_caller(batch: list[_Pending]) -> Iterable[list[_Pending]]:
    groups: dict[str, list[_Pending]] = {}
    for pending in batch:
        groups.setdefault(caller_tag(pending[0][0][0]), []).append(pending)
    return groups.values()
