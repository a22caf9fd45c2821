"""The store that gateways share through Redis.

Group commit: while one script call is in flight, decisions queue, and the next call settles them all.
That is exact, needs no timer, and adds no wait when the gateway is idle.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from struct import Struct
from typing import Any, Literal, TypeAlias

from gateway.store.link import LinkDownError, RedisLink, Script
from gateway.store.memory import MemoryStore
from gateway.store.rules import Claim, Op, Outcome, Slot, StoreUnavailableError

DECIDE = Script.packaged("decide.lua")
_SIZE = Struct("!H")
_OUTCOME = Struct("!?4q")
# Redis serves nobody else during a script, so one call stays within a few milliseconds.
_MOST_KEYS_A_CALL = 512
_MOST_QUEUED = 100_000

# The answer is None where Redis gave none.
_Answer: TypeAlias = asyncio.Future[Sequence[Outcome] | None]
_Pending: TypeAlias = tuple[Sequence[Claim], _Answer | None]


class SharedStore:
    def __init__(
        self,
        link: RedisLink,
        local: MemoryStore,
        on_failure: Literal["local", "allow", "deny"],
        script: Script = DECIDE,
    ) -> None:
        self._link = link
        self._local = local
        self._on_failure = on_failure
        self._script = script
        self._loop = asyncio.get_running_loop()
        self._queue: deque[_Pending] = deque()
        self._committer: asyncio.Task[None] | None = None

    async def decide(self, claims: Sequence[Claim]) -> Sequence[Outcome] | None:
        if self._link.up:
            if len(self._queue) >= _MOST_QUEUED:
                raise StoreUnavailableError
            answer: _Answer = self._loop.create_future()
            self._submit(claims, answer)
            outcomes = await answer
            if outcomes is not None:
                return outcomes
        if self._on_failure == "deny":
            raise StoreUnavailableError
        return self._local.decide_now(claims) if self._on_failure == "local" else None

    def release(self, key: str, slot: Slot) -> None:
        self._local.release(key, slot)
        if self._link.up:
            self._submit([(key, replace(slot, op=Op.RELEASE))], None)

    async def close(self) -> None:
        """Waits for what is queued, which the link's deadline bounds."""
        if self._committer is not None:
            await asyncio.wait([self._committer])

    def _submit(self, claims: Sequence[Claim], answer: _Answer | None) -> None:
        self._queue.append((claims, answer))
        if self._committer is None:
            self._committer = self._loop.create_task(self._commit_queue())

    async def _commit_queue(self) -> None:
        try:
            while self._queue:
                batch, keys = [], 0
                while self._queue and keys < _MOST_KEYS_A_CALL:
                    batch.append(self._queue.popleft())
                    keys += len(batch[-1][0])
                try:
                    await self._commit(batch)
                finally:
                    for _, answer in batch:
                        if answer is not None and not answer.done():
                            answer.set_result(None)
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
            return
        settled: list[Any] = list(_OUTCOME.iter_unpack(reply))
        self._local.follow_clock(settled[0][-1])
        start = 0
        for claims, answer in batch:
            outcomes = settled[start : start + len(claims)]
            start += len(claims)
            if self._on_failure == "local":
                for (key, rule), outcome in zip(claims, outcomes, strict=True):
                    self._local.remember(key, rule, outcome)
            if answer is not None and not answer.done():
                answer.set_result(outcomes)
