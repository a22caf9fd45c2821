"""What a reload may change, and noticing that one is due."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path

from gateway.config.loader import Loaded
from gateway.config.schema.root import Config

_POLL_SECONDS = 0.5
_FIXED_AT_START: dict[str, Callable[[Config], object]] = {
    "listen": lambda config: config.listen,
    "admin.listen": lambda config: config.admin and config.admin.listen,
    "workers": lambda config: config.workers,
    "tls": lambda config: config.tls is None,
    "redis": lambda config: config.redis,
    "cache": lambda config: config.cache,
    "tracing": lambda config: config.tracing,
    "bounds.callers": lambda config: config.bounds.callers,
}


def refuse_what_needs_a_restart(running: Config, new: Loaded) -> None:
    """The whole file is refused, so that what runs is always some file as it was written."""
    changed = [key for key, value in _FIXED_AT_START.items() if value(running) != value(new.config)]
    if changed:
        raise new.mistakes(
            dict.fromkeys(changed, "this change needs a restart; restart, or undo it to reload the rest")
        )


def stamps(paths: Iterable[Path]) -> dict[Path, object]:
    """Links are followed anew each time, which is how a Kubernetes ConfigMap's swap shows."""
    found: dict[Path, object] = {}
    for path in paths:
        try:
            stat = path.stat()
            found[path] = stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size
        except OSError:
            found[path] = None
    return found


async def changes(paths: Callable[[], Iterable[Path]], seen: dict[Path, object]) -> AsyncIterator[None]:
    """Yields once the files have changed and then held still, so that a half-written one is not read."""
    last = seen
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        now = await asyncio.to_thread(stamps, list(paths()))
        if now == last and any(seen.get(path, stamp) != stamp for path, stamp in now.items()):
            seen = now
            yield
        seen, last = {**now, **seen}, now
