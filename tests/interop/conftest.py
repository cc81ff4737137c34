"""node-opcua as a process, and what it saw."""

import json
import subprocess
from pathlib import Path

import pytest
from pytest import approx

from tests.processes import Process
from tests.rig import MODEL, config_table, free_port, recorded, until


class NodeProcess(Process):
    def __init__(self, folder):
        self.log = folder / "node.log"
        with self.log.open("w") as log:
            command = ["node", Path(__file__).with_name("server.js"), "settings.json"]
            self.popen = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)


class NodeServer:
    def __init__(self, folder, database):
        self.folder, self.database, self.port, self.process = folder, database, free_port(), None
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    async def start(self, **settings):
        usual = {"port": self.port, "model": MODEL, "plants": ["A"], "output": 35, "decoys": [], "limit": 0}
        (self.folder / "settings.json").write_text(json.dumps(usual | settings))
        self.process = NodeProcess(self.folder)
        await self.process.says("serving")

    def config(self, loops=None, **connection):
        table = config_table(self.url, self.database, loops)
        table["connections"]["plc"] |= connection
        return table

    def writes(self, plant="A", since=0.0):
        return [write for write in recorded(self.folder / "record.csv", plant) if write.time > since]

    def requests(self, kind):
        lines = (self.folder / "requests.jsonl").read_text().split("\n")[:-1]
        return [request for request in map(json.loads, lines) if request["type"] == f"{kind}Request"]

    async def rests(self, pv, output):
        def still():
            return [(w.pv, w.value) for w in self.writes()[-10:]] == [approx((pv, output), abs=0.03)] * 10

        await until(still, 60)


@pytest.fixture
def node(tmp_path, sqlite_url):
    server = NodeServer(tmp_path, sqlite_url)
    yield server
    if server.process:
        server.process.kill()
        print(server.process.output)
