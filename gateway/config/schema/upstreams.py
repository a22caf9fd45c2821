"""The `upstreams` section."""

import re
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationInfo

from gateway.config.schema.tls import Authorities
from gateway.config.schema.values import (
    URL_FIX,
    BaseUrl,
    Many,
    Section,
    Timeout,
    Url,
    check_defined,
    parse_base_url,
    written,
)


def _upstream(value: Any, info: ValidationInfo) -> str | BaseUrl:
    if not isinstance(value, str):
        raise ValueError("write a URL or the name of an upstream; several targets go under `upstreams`")
    if not re.search(r"[:/]", value):
        return check_defined(value, info, "upstreams")
    url = parse_base_url(value.strip())
    if url is None:
        raise ValueError(URL_FIX)
    return url


UpstreamReference = Annotated[str | BaseUrl, PlainValidator(_upstream, json_schema_input_type=str)]


class Upstream(Section):
    targets: Annotated[Many[Url], Field(min_length=1)]
    """The backend's URLs, used in turn. A URL's own path goes in front of the request's."""
    ca_file: Authorities | None = None
    """PEM certificates to trust for `https` targets, instead of the system's."""
    connect_timeout: Timeout = written("5s")
    """Time to resolve the name, connect and finish the TLS handshake."""
    max_connection_age: Timeout = written("60s")
    """A connection older than this is not used again, so a name that moves is followed."""
