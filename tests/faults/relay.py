"""A loopback TCP relay that stands for the network between imcd and a server."""

import asyncio
from contextlib import suppress


class Relay:
    """While `silent`, nothing passes and nothing is closed, as when a cable is pulled.

    What was sent meanwhile arrives when the link is back, as TCP would send it again, unless its sender has
    given the connection up.
    """

    def __init__(self, connect):
        self.connections = set()
        self._connect = connect
        self._open = asyncio.Event()
        self._open.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.restore()
        await self.cut()

    def silence(self):
        self._open.clear()

    def restore(self):
        self._open.set()

    async def cut(self):
        """Reset every connection."""
        tasks = list(self.connections)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self.connections.add(task := asyncio.current_task())
        writers, pumps = [writer], []
        try:
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far_writer = await self._connect()
                writers.append(far_writer)
                ways = (reader, far_writer), (far_reader, writer)
                pumps = [asyncio.create_task(self._pump(*way)) for way in ways]
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for pump in pumps:
                pump.cancel()
            for each in writers:
                each.transport.abort()
            self.connections.remove(task)

    async def _pump(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                if not self._open.is_set():
                    await self._open.wait()
                    data += await _waiting(reader)
                    if reader.at_eof():
                        break
                writer.write(data)
        await self._open.wait()


async def _waiting(reader):
    with suppress(TimeoutError):
        async with asyncio.timeout(0):
            return await reader.read(1 << 20)
    return b""
