"""Client addresses, as sockets and proxies spell them."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

_WITH_PORT = re.compile(r"\[([^\]]+)\](?::\w+)?|([0-9.]+):\w+")
_MAX_SPELLING = 64
_REMEMBERED = 16_384


def parse_address(text: str) -> IPv4Address | IPv6Address | None:
    """Takes a port and brackets too. An IPv4 address mapped into IPv6 is that IPv4 address."""
    return _parse_address(text) if len(text) <= _MAX_SPELLING else None


@lru_cache(maxsize=_REMEMBERED)
def _parse_address(text: str) -> IPv4Address | IPv6Address | None:
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address


def canonical_address(text: str) -> str | None:
    return _canonical_address(text) if len(text) <= _MAX_SPELLING else None


@lru_cache(maxsize=_REMEMBERED)
def _canonical_address(text: str) -> str | None:
    address = parse_address(text)
    return None if address is None else str(address)


@lru_cache(maxsize=_REMEMBERED)
def address_group(address: str, ipv6_prefix: int) -> str:
    """What one caller controls: an IPv4 address, or a whole IPv6 network."""
    parsed = parse_address(address)
    return str(IPv6Network((parsed, ipv6_prefix), strict=False)) if isinstance(parsed, IPv6Address) else address


class Networks:
    """A set of networks, asked about canonical addresses."""

    def __init__(self, networks: Iterable[IPv4Network | IPv6Network]) -> None:
        self._networks = tuple(networks)
        self.has = lru_cache(maxsize=_REMEMBERED)(self._has)

    def _has(self, address: str) -> bool:
        parsed = parse_address(address)
        return parsed is not None and any(parsed in network for network in self._networks)
