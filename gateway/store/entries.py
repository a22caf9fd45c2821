"""Blobs in Redis that can be purged by their marks, and news of every gateway's purges. See `entries.lua`.

A gateway that has been cut off cannot know what was purged meanwhile, nor tell of its own purges. So the
first thing that it does on its return is to purge everything.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from gateway.store.link import PROBE_SECONDS, LinkDownError, RedisLink, Script

EVERYTHING = ""
_SCRIPT = Script.packaged("entries.lua")
_LONGEST_KEPT_SECONDS = 7 * 86400
_MOST_PURGES_A_CALL = 256


class SharedEntries:
    def __init__(self, link: RedisLink, on_purge: Callable[[str], None]) -> None:
        self._link = link
        self._on_purge = on_purge
        self._keys = [
            f"{link.prefix}{{cache}}:{name}" for name in ("state", "log", "blobs", "marks", "index", "expiry")
        ]
        self._epoch, self._position = b"", 0
        self._outages_made_good = 0
        self._purges: dict[str, None] = {}
        self._waiting: list[asyncio.Future[bool]] = []
        self._syncer: asyncio.Task[None] | None = None
        self._watcher: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._watcher = self._watcher or asyncio.create_task(self._make_good_outages())

    def sync(self, purges: Sequence[str] = ()) -> asyncio.Future[bool]:
        """Makes these purges, and hears of all that were made before now. False if Redis is out of reach.

        Callers that come during one call share the next.
        """
        done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if not self._link.up:
            done.set_result(False)
            return done
        self._purges.update(dict.fromkeys(purges))
        self._waiting.append(done)
        self._syncer = self._syncer or asyncio.create_task(self._sync_while_wanted())
        return done

    async def names(self, prefixes: Sequence[str]) -> list[list[bytes]]:
        """For each prefix, the entries that have a mark starting with it."""
        return await self._run("names", *prefixes) or [[] for _ in prefixes]

    async def get(self, name: bytes) -> bytes | None:
        blob: bytes | None = await self._run("get", name)
        return blob

    async def drop(self, name: bytes) -> None:
        await self._run("drop", name)

    async def put(
        self, name: bytes, marks: Sequence[str], blob: bytes, seconds: float, bounds: tuple[int, int]
    ) -> None:
        """The caller has checked the entry against every purge that it has heard of. Redis checks the rest."""
        keep_for = int(min(seconds, _LONGEST_KEPT_SECONDS) * 1000)
        await self._run("put", self._epoch, self._position, name, "\n".join(marks), blob, keep_for, *bounds)

    async def close(self) -> None:
        if self._watcher is not None:
            self._watcher.cancel()
            await asyncio.wait(filter(None, [self._watcher, self._syncer]))

    async def _run(self, *arguments: bytes | str | int) -> Any:
        with suppress(LinkDownError):
            return await self._link.run(_SCRIPT, self._keys, *arguments)
        return None

    async def _make_good_outages(self) -> None:
        while True:
            await asyncio.sleep(PROBE_SECONDS / 5)
            if self._link.outages != self._outages_made_good:
                await self.sync()

    async def _sync_while_wanted(self) -> None:
        while self._waiting:
            waiting, self._waiting = self._waiting, []
            purges, self._purges = self._purges, {}
            reached = False
            try:
                reached = await self._sync(purges)
            finally:
                for done in waiting:
                    if not done.done():
                        done.set_result(reached)
        self._syncer = None

    async def _sync(self, purges: dict[str, None]) -> bool:
        outages = self._link.outages
        if outages != self._outages_made_good:
            purges = {EVERYTHING: None}
        while True:
            sent = list(islice(purges, _MOST_PURGES_A_CALL))
            reply = await self._run("sync", self._epoch, self._position, *sent)
            if reply is None:
                return False
            self._epoch, self._position, missed, unfinished = reply
            self._outages_made_good = outages
            for prefix in missed:
                self._on_purge(prefix.decode())
            purges = dict.fromkeys([*map(bytes.decode, unfinished), *islice(purges, len(sent), None)])
            if not purges:
                return True
