"""What is measured, and the floors that the gateway must hold."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import jwt

ORIGIN = "https://app.example.com"


@dataclass(frozen=True)
class Scenario:
    name: str
    config: str
    """A file in configs/, or textbook.py."""
    path: str = "/plain"
    callers: int = 0
    proof: Mapping[str, str] = field(default_factory=dict)
    """Fields that an answer must have, and text that each must hold, to show that the policies ran."""
    floor: float | None = None
    """The least that requests a second may be, as a multiple of the baseline's."""

    def requests(self, secret: str) -> list[dict[str, str]]:
        """The header fields of each request in the cycle."""
        common = {"Host": "api.example.com", "User-Agent": "wrk", "Accept": "application/json"}
        expires = int(time.time()) + 86400
        tokens = (jwt.encode({"sub": f"user-{n}", "exp": expires}, secret) for n in range(self.callers))
        return [{**common, "Origin": ORIGIN, "Authorization": f"Bearer {token}"} for token in tokens] or [common]


_LIMITED = {"X-RateLimit-Remaining": "99"}
BASELINE = Scenario("Caddy", "Caddyfile")
SCENARIOS = (
    Scenario("gateway, plain", "gateway.yaml", floor=1.0),
    BASELINE,
    Scenario("gateway, full", "gateway.yaml", "/full", 1000, {**_LIMITED, "Access-Control-Allow-Origin": ORIGIN}, 0.75),
    Scenario("nginx", "plain.nginx"),
    Scenario("gateway, cache hit", "gateway.yaml", "/cached", proof={"Cache-Status": "hit"}, floor=1.8),
    Scenario("gateway, full, one hot key", "gateway.yaml", "/full", 1, {"X-RateLimit-Resource": "core"}),
    Scenario("gateway, cache hit, store: redis", "gateway.yaml", "/cached/shared", proof={"Cache-Status": "hit"}),
    Scenario("nginx, Lua Redis bucket", "bucket.nginx", "/full", 1000, _LIMITED),
    Scenario("textbook aiohttp", "textbook.py"),
)
