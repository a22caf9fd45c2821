"""How long an answer is fresh, and how old it is (RFC 9111 section 4.2). Times are arguments."""

from gateway.cache.directives import Directives, delta_seconds
from gateway.http.dates import parse_date
from gateway.http.fields import ReadOnlyFields

# RFC 9110 section 15.1, less 206: parts are not stored.
CACHEABLE_BY_DEFAULT = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})


def stated_lifetime(fields: ReadOnlyFields, directives: Directives, received_at: float) -> float | None:
    """None where the upstream says nothing. What it says badly means "already stale"."""
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return delta_seconds(directives[name]) or 0
    if "Expires" not in fields:
        return None
    expires = parse_date(fields["Expires"]) if len(fields.getall("Expires")) == 1 else None
    return 0 if expires is None else max(0, expires - (parse_date(fields.get("Date")) or received_at))


def initial_age(fields: ReadOnlyFields, requested_at: float, received_at: float) -> float:
    """Section 4.2.3."""
    date = parse_date(fields.get("Date"))
    # Date is rounded down to the second, which must not cost a short-lived answer most of its life.
    apparent = 0 if date is None else int(received_at) - date - 1
    stated = delta_seconds(fields.get("Age", "").partition(",")[0].strip()) or 0
    return max(apparent, stated + received_at - requested_at)


def is_acceptable(age: float, lifetime: float, stored: Directives, asked: Directives) -> bool:
    """Whether a stored answer may be used without asking the upstream."""
    if "no-cache" in asked or stored.get("no-cache") == "":
        return False
    if (oldest := delta_seconds(asked.get("max-age"))) is not None and age >= oldest:
        return False
    left = lifetime - age - (delta_seconds(asked.get("min-fresh")) or 0)
    if left > 0:
        return True
    if "max-stale" not in asked or not may_be_stale(stored):
        return False
    return asked["max-stale"] == "" or -left <= (delta_seconds(asked["max-stale"]) or -1)


def may_be_stale(stored: Directives) -> bool:
    """Section 4.2.4."""
    return stored.get("no-cache") != "" and stored.keys().isdisjoint(
        ("must-revalidate", "proxy-revalidate", "s-maxage")
    )
