"""Builds the `auth` section's methods, once for all routes."""

from gateway.config.schema.auth import ApiKeyAuth
from gateway.config.schema.root import Config
from gateway.policies.auth.api_key import ApiKey
from gateway.policies.auth.consumers import Directory
from gateway.policies.auth.jwt import Jwt
from gateway.policies.auth.method import Method


def build_methods(config: Config) -> dict[str, Method]:
    directory = Directory(config.consumers)
    counted_claims = {limit.per.name for limit in config.limits.values() if limit.per.kind == "claim"}
    return {
        name: ApiKey(method, directory)
        if isinstance(method, ApiKeyAuth)
        else Jwt(name, method, counted_claims, config.bounds.callers)
        for name, method in config.auth.items()
    }
