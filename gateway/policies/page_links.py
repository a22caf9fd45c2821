"""`pagination.link`: a Link field, from the body's own links or from a total."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urljoin

from gateway.config.schema.routes import Route
from gateway.http.codings import accept_only_known, off_the_loop
from gateway.http.fields import combined
from gateway.http.json_text import BadJsonError, is_json, parse_json, plain_body, value_at
from gateway.http.links import as_url, parse_links
from gateway.http.message import Request, Response
from gateway.http.policy import Handler
from gateway.http.query import new_pair, pairs_of, query_of
from gateway.policies.pagination import whole_number


class PageLinks:
    def __init__(
        self, inner: Handler, route: Route, mapper: Callable[[Request], Callable[[str], str]], max_depth: int
    ) -> None:
        pagination, self._mapper = route.pagination, mapper
        assert pagination is not None and pagination.link is not None
        self._inner = inner
        self._route = route
        self._size_param = pagination.param
        self._config = pagination.link
        self._reads_the_body = bool(pagination.link.from_body or pagination.link.total_field)
        self._max_depth = max_depth

    async def handle(self, request: Request) -> Response:
        if self._reads_the_body:
            accept_only_known(request.headers)
        response = await self._inner(request)
        if request.method not in ("GET", "HEAD") or response.status != 200:
            return response
        config, fields = self._config, response.headers
        document = await self._document(response) if self._reads_the_body and is_json(fields) else None
        total = fields.get(config.total_header) if config.total_header else value_at(document, config.total_field or "")
        here = request.origin + request.prefix + request.path
        urls = {rel: here + query for rel, query in self._queries(request, whole_number(str(total))).items()}
        for rel, path in config.from_body.items():
            found = value_at(document, path)
            if isinstance(url := found.get("href") if isinstance(found, dict) else found, str) and url:
                try:
                    urls[rel] = urljoin(here, self._mapper(request)(url.encode(errors="replace").decode()))
                except ValueError:
                    continue
        given = combined(fields, "Link")
        taken = {rel for _, parameters in parse_links(given or "") for rel in parameters.get("rel", "").split()}
        if links := [f'<{as_url(url)}>; rel="{rel}"' for rel, url in urls.items() if rel not in taken]:
            fields["Link"] = ", ".join([given, *links] if given else links)
        return response

    async def _document(self, response: Response) -> Any:
        body = await plain_body(response, self._route.max_edit, self._route.timeout)
        try:
            return None if body is None else await off_the_loop(len(body), lambda: parse_json(body, self._max_depth))
        except BadJsonError:
            return None

    def _queries(self, request: Request, total: int | None) -> dict[str, str]:
        """The query of each neighbouring page."""
        pairs, config = pairs_of(request.upstream_query), self._config
        values = {pair.name: whole_number(pair.value) for pair in pairs}
        name, size = config.offset_param or config.page_param, values.get(self._size_param)
        if total is None or not size:
            return {}
        first, step = (0, size) if config.offset_param else (1, 1)
        last = first + max(0, total - 1) // size * step
        current = max(first, values.get(name) or first)
        positions: dict[str, int] = {}
        if (current - first + step) * (size // step) < total:
            positions |= {"next": current + step, "last": last}
        if current > first:
            positions |= {"prev": max(first, min(current - step, last)), "first": first}
        others = [pair for pair in pairs if pair.name != name]
        return {rel: query_of([*others, new_pair(name, str(position))]) for rel, position in positions.items()}
