"""The `upstreams` section."""

from typing import Annotated

from pydantic import Field

from gateway.config.schema.tls import Authorities
from gateway.config.schema.values import Many, Section, Timeout, Url, written


class Upstream(Section):
    targets: Annotated[Many[Url], Field(min_length=1)]
    """The backend's URLs, used in turn. A URL's own path goes in front of the request's."""
    ca_file: Authorities | None = None
    """PEM certificates to trust for `https` targets, instead of the system's."""
    connect_timeout: Timeout = written("5s")
    """Time to resolve the name, connect and finish the TLS handshake."""
    max_connection_age: Timeout = written("60s")
    """A connection older than this is not used again, so a name that moves is followed."""
