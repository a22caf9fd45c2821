"""Mistakes that lie between sections, where each looks right alone."""

from collections.abc import Iterator, Mapping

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
    for index, route in enumerate(config.routes):
        for name in route.limits:
            per = config.limits[name].per
            if per.kind == "param" and per.name not in route.parameters:
                text = (
                    f"'{name}' counts by {{{per.name}}}, which this path lacks; {suggest(per.name, route.parameters)}"
                )
                yield document.mistake(("routes", index, "limits"), text)


def _shared_keys(config: Config, document: Document) -> Iterator[Mistake]:
    owners: dict[bytes, str] = {}
    for name, consumer in config.consumers.items():
        for index, key in enumerate(consumer.keys):
            owner = owners.setdefault(key, name)
            if owner != name:
                text = f"consumer '{owner}' has the same key; give each its own"
                yield document.mistake(("consumers", name, "keys", index), text)
