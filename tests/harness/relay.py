"""A TCP relay that stands for a network: its far end can move, and its connections can fall silent."""

import asyncio
from contextlib import suppress


class Relay:
    def __init__(self, to):
        self.to = to
        self._era = 0
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error):
        self._server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0.05)

    def silence(self):
        """What is open now stays open, and carries nothing more."""
        self._era += 1

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.to)
            self._writers.append(far_writer)
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        writer.close()

    async def _carry(self, reader, writer):
        era = self._era
        with suppress(OSError):
            while (data := await reader.read(65536)) and not writer.is_closing():
                if era == self._era:
                    writer.write(data)
        writer.close()
