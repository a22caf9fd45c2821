"""The `redis` section."""

from typing import Annotated, Literal
from urllib.parse import parse_qs, urlsplit

from pydantic import AfterValidator, Field

from gateway.config.schema.values import Name, Section, Timeout, written


def _redis_url(text: str) -> str:
    try:
        url = urlsplit(text)
        if url.scheme == "unix":
            usable = bool(url.path)
        else:
            database = url.path.strip("/") or "0"
            usable = url.scheme in ("redis", "rediss") and bool(url.hostname) and url.port != 0
            usable = usable and database.isdecimal()
    except ValueError:
        usable = False
    if not usable:
        raise ValueError("write redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix:///PATH")
    # redis-py takes any option from the query, among them the ones that make it repeat a call.
    query = parse_qs(url.query)
    if query.keys() - {"db"} or not query.get("db", ["0"])[0].isdecimal():
        raise ValueError("the only option that the URL takes is db=NUMBER")
    return text


class Redis(Section):
    url: Annotated[str, AfterValidator(_redis_url)] = Field(repr=False)
    """`redis://`, `rediss://` or `unix://`, with a user and password if the server needs them."""
    on_failure: Literal["local", "allow", "deny"] = "local"
    """While Redis is out of reach: count in this process, admit everything, or answer 503."""
    timeout: Timeout = written("250ms")
    """How long a call may take before Redis counts as out of reach."""
    prefix: Name = "gateway"
    """Starts every key. Gateways share state when they have the same Redis and prefix."""
