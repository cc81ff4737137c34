"""The API on a real loopback port, for what an in-process transport cannot show."""

import asyncio
import socket
from contextlib import asynccontextmanager

import uvicorn

from api.app import create_app
from tests.rig import Api, until


@asynccontextmanager
async def served(service):
    app = create_app(service)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", timeout_graceful_shutdown=1))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        task = asyncio.create_task(server.serve([listener]))
        await until(lambda: server.started)
        try:
            async with Api(f"http://127.0.0.1:{port}") as api:
                api.service, api.app, api.port = service, app, port
                yield api
        finally:
            server.should_exit = True
            await task
