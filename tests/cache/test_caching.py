import asyncio
import time
from email.utils import formatdate

import pytest

from tests.harness.wire import answer, chunk, compose, eventually

FRESH = {"Cache-Control": "max-age=60"}
LONG_AGO = "Mon, 01 Jan 2024 00:00:00 GMT"


@pytest.mark.parametrize(
    ("cache", "status", "headers", "reused"),
    [
        ("{}", 200, FRESH, True),
        ("{}", 200, {"Cache-Control": "S-MaxAge=60, max-age=0"}, True),
        ("{}", 200, {"Expires": formatdate(time.time() + 86400, usegmt=True)}, True),
        ("{}", 500, FRESH, True),
        ("{}", 200, {}, False),
        ("{}", 200, {**FRESH, "Age": "60"}, False),
        ("{}", 200, {**FRESH, "Date": LONG_AGO}, False),
        ("{}", 200, {**FRESH, "Vary": "Accept, *"}, False),
        ("{}", 200, {**FRESH, "Content-Range": "id 0..; max=100"}, False),
        ("{}", 200, {"Cache-Control": 'x="max-age=60"'}, False),
        ("{}", 429, FRESH, False),
        ("{ttl: 1m}", 200, {}, True),
        ("{ttl: 1m}", 404, {}, True),
        ("{ttl: 1m}", 500, {}, False),
        ("{ttl: 1m}", 200, {"Expires": "0"}, False),
        ("{ttl: 1m}", 200, {"Set-Cookie": "session=1"}, False),
        ("{ttl: 1m}", 200, {"Cache-Control": "max-age=0"}, False),
        ("{ttl: 1m}", 200, {"Cache-Control": "no-cache"}, False),
        ("{ttl: 1m}", 200, {"Cache-Control": "max-age=60, no-store"}, False),
        ("{ttl: 1m, private: true}", 200, {"Cache-Control": "private, max-age=60"}, False),
    ],
)
async def test_what_is_reused(serve, upstream, cache, status, headers, reused):
    upstream.reply = answer(status, headers)
    gateway = await serve(route=f"cache: {cache}")
    first, second = await gateway.get(), await gateway.get()
    assert (second.status, second.body, len(upstream.requests)) == (status, b"ok", 1 if reused else 2)
    assert first["Cache-Status"].startswith("gateway; fwd=uri-miss")
    assert second["Cache-Status"].startswith("gateway; hit" if reused else "gateway; fwd=")


async def test_a_hit_has_its_age_and_its_own_request_id(serve, upstream):
    upstream.reply = answer(headers={**FRESH, "Age": "30"})
    gateway = await serve(route="cache: true")
    first, second, head = await gateway.get(), await gateway.get(), await gateway.request("HEAD")
    assert 30 <= int(second["Age"]) < 40
    assert first["X-Request-Id"] != second["X-Request-Id"]
    assert (head["Content-Length"], len(upstream.requests)) == ("2", 1)
    assert await gateway.metric("gateway_cache_results_total", route="api", result="hit") == 2


async def test_freshness_runs_out(serve, upstream):
    gateway = await serve(route="cache: {ttl: 100ms}")
    await gateway.get()
    await asyncio.sleep(0.15)
    assert (await gateway.get())["Cache-Status"].startswith("gateway; fwd=")


async def test_host_and_query_are_in_the_key(serve, upstream):
    gateway = await serve("trusted_proxies: 127.0.0.1", "cache: {ttl: 1m}")
    others = [{"Host": "b.test"}, {"X-Forwarded-Host": "c.test"}, {"X-Forwarded-Proto": "https"}]
    for target, headers in [("/", {}), ("/?a", {}), *(("/", each) for each in others)] * 2:
        await gateway.get(target, headers)
    assert len(upstream.requests) == 5


@pytest.mark.parametrize(
    ("validator", "value", "condition"),
    [("ETag", '"v1"', "If-None-Match"), ("Last-Modified", LONG_AGO, "If-Modified-Since")],
)
async def test_revalidation(serve, upstream, validator, value, condition):
    upstream.reply = answer(headers={validator: value, "Cache-Control": "no-cache", "X-Seen": "1"}, body=b"stored")
    gateway = await serve(route="cache: {}")
    await gateway.get()
    upstream.reply = answer(304, {**FRESH, "X-Seen": "2", "Content-Length": "0"})
    response = await gateway.get(headers={"If-None-Match": '"other"'})
    assert upstream.last[condition] == value
    assert (response.status, response.body, response["X-Seen"]) == (200, b"stored", "2")
    assert response["Cache-Status"].startswith("gateway; fwd=stale; fwd-status=304")
    assert ((await gateway.get(headers={condition: value})).status, len(upstream.requests)) == (304, 2)


@pytest.mark.parametrize(
    ("conditions", "status"),
    [
        ({"If-None-Match": 'W/"a"'}, 304),
        ({"If-None-Match": '"x,y", "a"'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"b"', "If-Modified-Since": LONG_AGO}, 200),
        ({"If-Modified-Since": LONG_AGO}, 304),
        ({"If-Modified-Since": "Sun, 31 Dec 2023 00:00:00 GMT"}, 200),
        ({"If-Modified-Since": "yesterday"}, 200),
    ],
)
async def test_clients_get_304_on_a_miss_and_a_hit(serve, upstream, conditions, status):
    upstream.reply = answer(headers={**FRESH, "ETag": '"a"', "Last-Modified": LONG_AGO, "Content-Type": "text/plain"})
    gateway = await serve(route="cache: {}")
    for _ in range(2):
        response = await gateway.get(headers=conditions)
        assert (response.status, response["ETag"], response["Cache-Control"]) == (status, '"a"', "max-age=60")
        assert response["Content-Type"] == (None if status == 304 else "text/plain")
    assert len(upstream.requests) == 1


@pytest.mark.parametrize(
    ("field", "said"), [("Accept", {"Vary": "accept"}), ("Accept-Encoding", {"Content-Encoding": "x"})]
)
async def test_vary(serve, upstream, field, said):
    upstream.reply = lambda request: answer(headers={**FRESH, **said}, body=str(request[field]).encode())
    gateway = await serve(route="cache: {}")
    for _ in range(2):
        bodies = [
            (await gateway.get(headers=headers)).body for headers in ({field: "a"}, {field: "b"}, {field: ""}, {})
        ]
        assert bodies == [b"a", b"b", b"", b"None"]
    assert len(upstream.requests) == 4


@pytest.mark.parametrize("asked", ["no-cache", "max-age=0", "min-fresh=100", "no-store"])
async def test_a_client_can_insist_on_the_upstream(serve, upstream, asked):
    gateway = await serve(route="cache: {ttl: 1m}")
    await gateway.get()
    assert (await gateway.get(headers={"Cache-Control": asked}))["Cache-Status"].startswith("gateway; fwd=request")


@pytest.mark.parametrize(("status", "fetches"), [(204, 2), (303, 2), (403, 1)])
async def test_a_write_invalidates_through_any_route(serve, upstream, status, fetches):
    upstream.reply = lambda request: answer(headers=FRESH) if request.method == "GET" else answer(status)
    gateway = await serve("routes: [{path: /, methods: GET, cache: {}}, {path: /, methods: PUT}]")
    for method in ("GET", "PUT", "GET"):
        await gateway.request(method, "/thing", {"Cookie": f"who={method}"})
    assert sum(request.method == "GET" for request in upstream.requests) == fetches


async def test_an_answer_overtaken_by_a_write_is_not_stored(serve, upstream):
    upstream.reply = b""
    gateway = await serve(route="cache: {}")
    reading = asyncio.create_task(gateway.get())
    await eventually(lambda: upstream.requests)
    upstream.reply = answer(headers=FRESH, body=b"new")
    assert (await gateway.request("DELETE"))["Cache-Status"] == "gateway; fwd=method"
    upstream.requests[0].wire.send(answer(headers=FRESH, body=b"old"))
    assert ((await reading).body, (await gateway.get()).body) == (b"old", b"new")


async def test_the_store_is_bounded_and_keeps_what_is_used(serve, upstream):
    upstream.reply = answer(headers=FRESH, body=b"x" * 20_000)
    gateway = await serve("cache: {max_size: 100KB}", "cache: {}")
    for number in range(20):
        await gateway.get(f"/{number}")
        await gateway.get("/0")
    assert len(upstream.requests) == 20
    assert 50_000 < await gateway.metric("gateway_cache_bytes") <= 100_000
    assert "hit" not in (await gateway.get("/1"))["Cache-Status"]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("size", "fits"), [(400_000, True), (400_001, False), (3_000_000, False)])
async def test_only_bodies_within_the_size_are_stored_or_tagged(serve, upstream, chunked, size, fits):
    body = b"x" * size
    streamed = compose("HTTP/1.1 200 OK", {**FRESH, "Transfer-Encoding": "chunked"}, chunk(body) + chunk(b""))
    upstream.reply = streamed if chunked else answer(headers=FRESH, body=body)
    gateway = await serve("cache: {max_entry: 400KB}\nroutes: [{path: /, cache: {}}, {path: /tagged, etag: true}]")
    responses = [await gateway.get(target) for target in ("/", "/", "/tagged")]
    assert [response.body == body for response in responses] == [True] * 3
    assert ("hit" in responses[1]["Cache-Status"], responses[2]["ETag"] is not None) == (fits, fits)


async def test_etag_gives_304s_for_a_plain_backend(serve, upstream):
    gateway = await serve(route="etag: true")
    tag = (await gateway.get())["ETag"]
    assert (await gateway.request("HEAD"))["ETag"] == tag
    unchanged = await gateway.get(headers={"If-None-Match": f"W/{tag}"})
    assert (unchanged.status, unchanged["ETag"]) == (304, tag)
    upstream.reply = answer(body=b"changed")
    changed = await gateway.get(headers={"If-None-Match": tag})
    assert (changed.status, changed.body, changed["ETag"] == tag) == (200, b"changed", False)
    upstream.reply = answer(headers={"ETag": '"theirs"'})
    assert (await gateway.get())["ETag"] == '"theirs"'


async def test_etag_does_not_hold_up_a_feed(serve, upstream):
    upstream.reply = compose("HTTP/1.1 200 OK", {"Transfer-Encoding": "chunked"}, chunk(b"first"))
    wire = await (await serve(route="etag: true")).connect()
    wire.send(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    assert ((await wire.head())["ETag"], await wire.chunk()) == (None, b"first")
    upstream.last.wire.send(chunk(b"second"))
    assert await wire.chunk() == b"second"


async def test_refusals_on_a_cached_route_have_a_cache_status(serve):
    gateway = await serve("auth: {keys: {type: api_key}}", "auth: keys, cache: {}")
    assert (await gateway.get())["Cache-Status"] == "gateway; detail=not-consulted"
