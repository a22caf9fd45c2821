"""The `upstreams` section."""

import ssl
from pathlib import Path
from typing import Annotated

from pydantic import Field, field_validator

from gateway.config.schema.values import File, Many, Section, Timeout, Url, written


class Upstream(Section):
    targets: Annotated[Many[Url], Field(min_length=1)]
    """The backend's URLs, used in turn. A URL's own path goes in front of the request's."""
    ca_file: File | None = None
    """PEM certificates to trust for `https` targets, instead of the system's."""
    connect_timeout: Timeout = written("5s")
    """Time to resolve the name, connect and finish the TLS handshake."""
    max_connection_age: Timeout = written("60s")
    """A connection older than this is not used again, so a name that moves is followed."""

    @field_validator("ca_file")
    @classmethod
    def _holds_certificates(cls, path: Path | None) -> Path | None:
        if path is not None:
            try:
                ssl.create_default_context(cafile=path)
            except ssl.SSLError:
                raise ValueError("no certificate found; give a PEM file") from None
        return path
