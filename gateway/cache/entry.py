"""A stored answer, and the rules for making one (RFC 9111 section 3)."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from gateway.cache.directives import Directives, directives_of
from gateway.cache.freshness import CACHEABLE_BY_DEFAULT, initial_age, stated_lifetime
from gateway.cache.vary import selector, varied_fields
from gateway.http.dates import format_date
from gateway.http.fields import Fields, tokens
from gateway.http.message import Request, Response

# Answers to one request's range, condition or pace (RFC 6585), which say nothing of the resource.
_NEVER_STORED = frozenset({101, 206, 304, 412, 416, 428, 429, 431, 511})
_PERSONAL_FIELDS = ("Set-Cookie", "Set-Cookie2", "Authentication-Info")
# Section 3.2: the stored body was made under these, whatever a 304 says.
_NOT_UPDATED = frozenset({"content-length", "content-encoding", "content-range"})
_IS_PART = re.compile(r"\S+[ =]").match
# Measured with tracemalloc: the objects around one entry, and around each of its fields.
_ENTRY_OVERHEAD = 1600
_FIELD_OVERHEAD = 200


class Key(NamedTuple):
    url: str
    """Host, path and query: what an unsafe request invalidates."""
    scope: str
    """Everything else that shapes the answer: the route, and the address that the caller knows us by."""
    owner: str


@dataclass(slots=True)
class Entry:
    status: int
    reason: str
    fields: Fields
    body: bytes
    directives: Directives
    born: float
    """When its age was zero."""
    lifetime: float
    vary: tuple[str, ...]
    selector: str
    validators: tuple[tuple[str, str], ...]
    """The conditional fields that ask the upstream whether this is still right."""

    @property
    def size(self) -> int:
        fields = sum(len(name) + len(value) + _FIELD_OVERHEAD for name, value in self.fields.items())
        return _ENTRY_OVERHEAD + fields + len(self.body) + _FIELD_OVERHEAD * (len(self.directives) + len(self.vary))

    def suits(self, request: Request) -> bool:
        return not self.vary or selector(request, self.vary) == self.selector

    def response(self, now: float) -> Response:
        fields = self.fields.copy()
        fields["Age"] = str(max(0, int(now - self.born)))
        return Response(self.status, fields, self.body, self.reason)

    def updated_by(self, update: Fields) -> Response:
        """This answer with the fields of a 304 laid over it."""
        fields = self.fields.copy()
        for name in ("Age", "Date"):
            fields.popall(name, None)
        fields.update([(name, value) for name, value in update.items() if name.lower() not in _NOT_UPDATED])
        return Response(self.status, fields, self.body, self.reason)


def entry_for(
    request: Request, response: Response, ttl: float | None, requested_at: float, received_at: float
) -> Entry | None:
    """An entry that still lacks its body, or None if the answer cannot be reused by anyone."""
    fields, status = response.headers, response.status
    directives = directives_of(fields)
    vary = varied_fields(fields)
    if status in _NEVER_STORED or "no-store" in directives or "*" in vary or _IS_PART(fields.get("Content-Range", "")):
        return None
    lifetime = stated_lifetime(fields, directives, received_at)
    if lifetime is None:
        if status not in CACHEABLE_BY_DEFAULT:
            return None
        # An answer that starts a session is likely to be about that session.
        lifetime = 0 if "Set-Cookie" in fields else ttl or 0
    age = initial_age(fields, requested_at, received_at)
    tag = None if response.made_etag else fields.get("ETag")
    conditions = (("If-None-Match", tag), ("If-Modified-Since", fields.get("Last-Modified")))
    validators = tuple((name, value) for name, value in conditions if value)
    if (lifetime <= age or directives.get("no-cache") == "") and not validators:
        return None
    kept = fields.copy()
    for name in (*_PERSONAL_FIELDS, *tokens(directives.get("no-cache"))):
        kept.popall(name, None)
    kept.setdefault("Date", format_date(int(received_at)))
    return Entry(
        status,
        response.reason,
        kept,
        b"",
        directives,
        received_at - age,
        lifetime,
        vary,
        selector(request, vary),
        validators,
    )
