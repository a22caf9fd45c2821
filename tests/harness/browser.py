"""Headless Chromium, which can reach nothing but loopback."""

import os
import tempfile

from tests.harness.programs import need, output_of

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync
    --disable-component-update --disable-dev-shm-usage --no-proxy-server --hide-scrollbars""".split()


async def chromium(folder, *arguments, milliseconds=5000):
    flags = [
        *FLAGS,
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--virtual-time-budget={milliseconds}",
    ]
    flags += [f"--user-data-dir={tempfile.mkdtemp(dir=folder)}", *["--no-sandbox"] * (os.geteuid() == 0)]
    return await output_of(need("chromium", "chromium"), *flags, *arguments)
