"""Stored answers in this process, bounded in bytes. The least recently used go first."""

from collections import OrderedDict
from collections.abc import Sequence

from gateway.cache.entry import Entry, Key

MOST_VARIANTS = 16


class Fill:
    """An answer on its way from the upstream. If its URL is invalidated meanwhile, it may be out of date."""

    __slots__ = ("spoiled", "url")

    def __init__(self, url: str) -> None:
        self.url = url
        self.spoiled = False


class MemoryCache:
    def __init__(self, max_size: int) -> None:
        self.size = 0
        self._max_size = max_size
        self._variants: OrderedDict[Key, list[Entry]] = OrderedDict()
        self._keys_by_url: dict[str, set[Key]] = {}
        self._fills: dict[str, set[Fill]] = {}

    def variants(self, key: Key) -> Sequence[Entry]:
        """Newest first."""
        entries = self._variants.get(key)
        if entries is None:
            return ()
        self._variants.move_to_end(key)
        return entries

    def put(self, key: Key, entry: Entry) -> None:
        others = [old for old in self.variants(key) if (old.vary, old.selector) != (entry.vary, entry.selector)]
        self._replace(key, [entry, *others][:MOST_VARIANTS])
        while self.size > self._max_size:
            self._replace(next(iter(self._variants)), [])

    def discard(self, key: Key, entry: Entry) -> None:
        self._replace(key, [other for other in self.variants(key) if other is not entry])

    def invalidate(self, url: str) -> None:
        for key in list(self._keys_by_url.get(url, ())):
            self._replace(key, [])
        for fill in self._fills.get(url, ()):
            fill.spoiled = True

    def begin_fill(self, url: str) -> Fill:
        fill = Fill(url)
        self._fills.setdefault(url, set()).add(fill)
        return fill

    def end_fill(self, fill: Fill) -> None:
        fills = self._fills[fill.url]
        fills.remove(fill)
        if not fills:
            del self._fills[fill.url]

    def _replace(self, key: Key, entries: list[Entry]) -> None:
        self.size += _size(key, entries) - _size(key, self._variants.pop(key, ()))
        keys = self._keys_by_url.setdefault(key.url, set())
        if entries:
            self._variants[key] = entries
            keys.add(key)
        else:
            keys.discard(key)
            if not keys:
                del self._keys_by_url[key.url]


def _size(key: Key, entries: Sequence[Entry]) -> int:
    return sum(map(len, key)) + sum(entry.size for entry in entries) if entries else 0
