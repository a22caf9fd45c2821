"""`make bench`: the gateway beside Caddy and nginx, one core each. docs/performance.md has the method."""
