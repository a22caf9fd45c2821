"""Mistakes that lie between sections, where each looks right alone."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches

from gateway.config.document import Document
from gateway.config.mistakes import Mistake, suggest
from gateway.config.schema.root import Config
from gateway.config.schema.routes import Route


def ambiguous_routes(routes: Mapping[int, Route], document: Document) -> Iterator[Mistake]:
    taken: dict[tuple[object, ...], int] = {}
    for index, route in routes.items():
        for method in route.methods or [None]:
            first = taken.setdefault((route.host, route.segments, route.exact, method), index)
            if first != index:
                line, _, _ = document.find(("routes", first))
                text = f"cannot be told apart from the route on line {line}; change its host, path or methods"
                yield document.mistake(("routes", index), text)


def disagreements(config: Config, document: Document) -> Iterator[Mistake]:
    if config.admin and config.admin.listen == config.listen and config.listen.port:
        yield document.mistake(("admin", "listen"), f"{config.listen} is the public address too; choose another port")
    yield from _shared_keys(config, document)
    yield from _misspelt_plans(config, document)
    for index, route in enumerate(config.routes):
        for name in route.limits:
            limit = config.limits[name]
            per = limit.per
            if limit.rate and max((route.cost or {}).values(), default=0) > min(tier.size for tier in limit.tiers):
                text = f"more than a bucket of '{name}' holds, so no request could pay it; raise its `burst`"
                yield document.mistake(("routes", index, "cost"), text)
            if per.kind == "param" and per.name not in route.parameters:
                text = (
                    f"'{name}' counts by {{{per.name}}}, which this path lacks; {suggest(per.name, route.parameters)}"
                )
                yield document.mistake(("routes", index, "limits"), text)


def _shared_keys(config: Config, document: Document) -> Iterator[Mistake]:
    owners: dict[bytes, str] = {}
    signers: dict[str, str] = {}
    for name, consumer in config.consumers.items():
        for index, key in enumerate(consumer.keys):
            if (owner := owners.setdefault(key.key, name)) != name:
                text = f"consumer '{owner}' has the same key; give each its own"
                yield document.mistake(("consumers", name, "keys", index), text)
        for index, signing_key in enumerate(consumer.hmac):
            if signing_key.id in signers:
                text = f"consumer '{signers[signing_key.id]}' has this id already; give each secret its own"
                yield document.mistake(("consumers", name, "hmac", index, "id"), text)
            signers[signing_key.id] = name


def _misspelt_plans(config: Config, document: Document) -> Iterator[Mistake]:
    """A plan that no limit lists gets the plain rates, which is how a free plan is written. A near miss is a slip."""
    listed = {plan for limit in config.limits.values() for plan in limit.plans}
    holders = {getattr(method, "plan", None): ("auth", name) for name, method in config.auth.items()}
    holders |= {consumer.plan: ("consumers", name) for name, consumer in config.consumers.items()}
    for plan, location in holders.items():
        if plan is not None and plan not in listed:
            siblings = {
                other.lower(): other for other in listed if re.findall(r"\d+", other) == re.findall(r"\d+", plan)
            }
            for near in get_close_matches(plan.lower(), siblings, n=1):
                text = f"no limit lists '{plan}'; did you mean '{siblings[near]}'? If not, add it to a limit's `plans`"
                yield document.mistake((*location, "plan"), text)
