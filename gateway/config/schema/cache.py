"""A route's `cache` key, and the top-level one that sizes the store."""

from gateway.config.schema.values import Duration, Section, Size, written


class RouteCache(Section):
    ttl: Duration | None = None
    """How long an answer stays fresh where the upstream does not say."""
    private: bool = False
    """Store `Cache-Control: private` answers too, each for its own caller."""


class CacheStore(Section):
    max_size: Size = written("64MiB")
    """Memory for all stored answers. The least recently used go first."""
    max_entry: Size = written("1MiB")
    """The largest body that is stored or given an ETag. Larger ones stream through."""
