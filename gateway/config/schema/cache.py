"""A route's `cache` and `compress` keys, and the top-level `cache` that sizes the stores."""

from typing import Annotated, Literal

from pydantic import Field

from gateway.config.schema.values import Duration, Many, Section, Size, written


class RouteCache(Section):
    ttl: Duration | None = None
    """How long an answer stays fresh where the upstream does not say. Without it, `Last-Modified` gives a guess."""
    private: bool = False
    """Store `Cache-Control: private` answers too, each for its own caller."""
    store: Literal["memory", "redis"] = "memory"
    """`redis` shares entries and purges between gateways."""
    stale_while_revalidate: Duration = written("0s")
    """For answers that do not say: how long a stale one is served while it is fetched again."""
    stale_if_error: Duration = written("0s")
    """For answers that do not say: how long a stale one stands in for an upstream that fails."""


class CacheStore(Section):
    max_size: Size = written("64MiB")
    """Memory for the answers of `store: memory`. The least recently used go first."""
    max_entry: Size = written("1MiB")
    """The largest body that is stored or given an ETag. Larger ones stream through."""
    max_variants: Annotated[int, Field(ge=1, le=256)] = 16
    """The most `Vary` variants kept for one URL and caller."""
    shared_size: Size = written("256MiB")
    """Memory in Redis for the answers of `store: redis`. Those that would expire soonest go first."""
    tier_size: Size = written("16MiB")
    """Memory in each process for copies of those."""


class Compression(Section):
    codings: Annotated[Many[Literal["zstd", "gzip"]], Field(min_length=1)] = ("zstd", "gzip")
    """In order of preference, where the client has none."""
    min_size: Size = written("1KiB")
    """Smaller bodies are left alone."""
