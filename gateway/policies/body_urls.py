"""`rewrite_urls: body`. The JSON is never parsed and written again: only the start of each link changes."""

import json
import re
from collections.abc import Callable
from os.path import commonprefix

# In valid JSON, a quote with no backslash before it and a URL after it can only open a string.
# The group ends where the path does: a query, a URI template or another escape is no business of ours.
_URL_START = re.compile(rb'"(?<!\\")((?:[Hh][Tt][Tt][Pp][Ss]?:|\\?/)(?:[^"\\?#{]++|\\/)*+)')
_KEY_BEFORE = re.compile(rb'"([^"\\]*)"\s*:\s*\Z')
_LINK_KEY = re.compile(
    rb"(?i:(?:.*[_-])?(?:href|url|uri|link)|self|related|next|prev|previous|first|last|location)|.*(?:Url|URL|Href|Uri|Link)"
)
_LOOKED_BACK = 96


def rewrite_json(body: bytes, public: Callable[[str], str]) -> bytes:
    def rewritten(match: re.Match[bytes]) -> bytes:
        raw = match[1]
        url = raw.replace(b"\\/", b"/").decode("utf-8", "surrogateescape")
        if url.startswith("/"):
            # A bare path is a link only if its key says so: it could as well be a file's name.
            key = _KEY_BEFORE.search(body, max(0, match.start() - _LOOKED_BACK), match.start())
            if key is None or not _LINK_KEY.fullmatch(key[1]):
                return match[0]
        # An escape may go on with the segment, which must then not be taken for a whole one.
        goes_on = "~" if body.startswith(b"\\", match.end()) else ""
        changed = public(url + goes_on).removesuffix(goes_on)
        if changed == url:
            return match[0]
        kept = len(commonprefix([url[::-1], changed[::-1]]))  # noqa: RUF071 - these are URLs, compared by character
        pieces = re.findall(r"\\/|.", raw.decode("utf-8", "surrogateescape"), re.DOTALL)
        start = json.dumps(changed[: len(changed) - kept])[1:-1]
        start = start.replace("/", "\\/") if b"\\/" in raw else start
        return f'"{start}{"".join(pieces[len(pieces) - kept :])}'.encode("utf-8", "surrogateescape")

    return _URL_START.sub(rewritten, body)
