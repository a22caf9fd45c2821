"""Stored answers in this process, bounded in bytes. The least recently used go first.

A URL is purged at once. Any wider purge is only noted, and an entry is checked against the notes when it
is next wanted, so that purging a large cache never holds up the event loop.
"""

from collections import OrderedDict, deque
from collections.abc import Sequence
from itertools import islice

from gateway.cache.entry import Entry, Key
from gateway.cache.marks import is_url_mark, url_mark

_MOST_NOTED = 1024


class Fill:
    """An answer on its way here. If it is purged meanwhile, it may be out of date."""

    __slots__ = ("purges_seen", "spoiled", "url_mark")

    def __init__(self, url: str, purges_seen: int) -> None:
        self.url_mark = url_mark(url)
        self.purges_seen = purges_seen
        self.spoiled = False


class MemoryCache:
    def __init__(self, max_size: int, max_variants: int) -> None:
        self.size = 0
        self._max_size = max_size
        self._max_variants = max_variants
        self._variants: OrderedDict[Key, list[Entry]] = OrderedDict()
        self._keys_by_url: dict[str, set[Key]] = {}
        self._fills: dict[str, set[Fill]] = {}
        self._purges: deque[str] = deque(maxlen=_MOST_NOTED)  # newest first
        self._purge_count = 0

    def variants(self, key: Key) -> Sequence[Entry]:
        """Newest first."""
        entries = self._variants.get(key)
        if entries is None:
            return ()
        if entries[-1].purges_seen != self._purge_count:
            self._replace(key, entries := [entry for entry in entries if self._survives(entry)])
        else:
            self._variants.move_to_end(key)
        return entries

    def put(self, key: Key, entry: Entry, fill: Fill) -> bool:
        """False if it was purged on its way."""
        entry.purges_seen = fill.purges_seen
        if fill.spoiled or not self._survives(entry):
            return False
        if _size(key, [entry]) <= self._max_size:
            others = [old for old in self.variants(key) if (old.vary, old.selector) != (entry.vary, entry.selector)]
            self._replace(key, [entry, *others][: self._max_variants])
        while self.size > self._max_size:
            self._replace(next(iter(self._variants)), [])
        return True

    def discard(self, key: Key, entry: Entry) -> None:
        self._replace(key, [other for other in self.variants(key) if other is not entry])

    def purge(self, prefix: str) -> None:
        if not is_url_mark(prefix):
            self._purges.appendleft(prefix)
            self._purge_count += 1
            return
        for key in list(self._keys_by_url.get(prefix, ())):
            self._replace(key, [])
        for fill in self._fills.get(prefix, ()):
            fill.spoiled = True

    def begin_fill(self, url: str) -> Fill:
        fill = Fill(url, self._purge_count)
        self._fills.setdefault(fill.url_mark, set()).add(fill)
        return fill

    def end_fill(self, fill: Fill) -> None:
        fills = self._fills[fill.url_mark]
        fills.remove(fill)
        if not fills:
            del self._fills[fill.url_mark]

    def _survives(self, entry: Entry) -> bool:
        unseen, entry.purges_seen = self._purge_count - entry.purges_seen, self._purge_count
        purges = tuple(islice(self._purges, unseen))
        return unseen <= _MOST_NOTED and not any(mark.startswith(purges) for mark in entry.marks)

    def _replace(self, key: Key, entries: list[Entry]) -> None:
        old = self._variants.pop(key, [])
        self.size += _size(key, entries) - _size(key, old)
        if entries:
            self._variants[key] = entries
            self._keys_by_url.setdefault(entries[0].marks[0], set()).add(key)
        elif old:
            keys = self._keys_by_url[old[0].marks[0]]
            keys.remove(key)
            if not keys:
                del self._keys_by_url[old[0].marks[0]]


def _size(key: Key, entries: Sequence[Entry]) -> int:
    return sum(map(len, key)) + sum(entry.size for entry in entries) if entries else 0
