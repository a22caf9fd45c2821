"""The consumers in the file, found by key, by signing id or by name."""

from collections.abc import Mapping
from hashlib import sha256
from time import time

from gateway.config.schema.consumers import Consumer, SigningKey
from gateway.http.fields import to_bytes
from gateway.http.message import Identity, fingerprint
from gateway.policies.auth.method import BadCredentialError

REALM = "consumers"


def consumer_key(name: str) -> str:
    return fingerprint(REALM, name)


def check_expiry(expires: float | None) -> None:
    if expires is not None and time() >= expires:
        raise BadCredentialError("expired", "The key has expired.")


class Directory:
    def __init__(self, consumers: Mapping[str, Consumer]) -> None:
        self.named = consumers.get
        self._by_digest: dict[bytes, tuple[Identity, float | None]] = {}
        self._signers: dict[str, tuple[Identity, SigningKey]] = {}
        for name, consumer in consumers.items():
            for key in consumer.keys:
                self._by_digest[key.key] = _identity(name, consumer, "key", key.key.hex()), key.expires
            for signing_key in consumer.hmac:
                self._signers[signing_key.id] = _identity(name, consumer, "hmac", signing_key.id), signing_key
        self.signer = self._signers.get

    def by_key(self, key: str, name: str | None = None) -> Identity:
        """With a `name`, the key must be that consumer's."""
        # Only digests are compared, so the time taken says nothing about how much of a key was right.
        found = self._by_digest.get(sha256(to_bytes(key)).digest())
        if found is None or name not in (None, found[0].name):
            raise BadCredentialError(user=name)
        check_expiry(found[1])
        return found[0]


def _identity(name: str, consumer: Consumer, *credential: str) -> Identity:
    key, scopes = consumer_key(name), consumer.scopes
    return Identity(
        name, REALM, key, fingerprint(*credential), scopes, plan=consumer.plan, suspended=consumer.suspended
    )
