"""The public Python API: what a plugin needs. docs/plugins.md says which attributes are promised."""

from gateway.http.bodies import whole_body
from gateway.http.errors import GatewayError, json_response
from gateway.http.message import Identity, Request, Response
from gateway.http.policy import Policy

__all__ = ["GatewayError", "Identity", "Policy", "Request", "Response", "json_response", "whole_body"]
