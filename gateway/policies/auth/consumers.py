"""The consumers in the file, found by key."""

from collections.abc import Mapping
from hashlib import sha256

from gateway.config.schema.auth import Consumer
from gateway.http.fields import to_bytes
from gateway.http.message import Identity, fingerprint

REALM = "consumers"


class Directory:
    def __init__(self, consumers: Mapping[str, Consumer]) -> None:
        self._by_digest = {
            digest: Identity(name, REALM, fingerprint(REALM, name), fingerprint("key", digest.hex()), consumer.scopes)
            for name, consumer in consumers.items()
            for digest in consumer.keys
        }

    def by_key(self, key: str) -> Identity | None:
        # Only digests are compared, so the time taken says nothing about how much of a key was right.
        return self._by_digest.get(sha256(to_bytes(key)).digest())
