"""Does what a page says, in one bash: only the ports differ."""

import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

from tests.manual.pages import ROOT, blocks
from tests.rig import free_port, until

# A reader waits until a server says that it is up.
SERVERS = {"imcd sim ": "simulating ", "imcd serve ": "serving "}


class Reader:
    def __init__(self, folder):
        self.folder = folder
        self.ports = {"8080": free_port(), "4840": free_port()}
        self.address = f"http://127.0.0.1:{self.ports['8080']}"
        self.log = folder / "terminal.log"
        self.answers = folder / "answers"
        self.answers.write_text("y\n")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        with self.log.open("w") as log:
            self.bash = subprocess.Popen(
                ["bash", "-e", "-o", "pipefail"],
                cwd=folder,
                env=os.environ | {"PATH": path, "no_proxy": "*"},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                text=True,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.bash.pid, signal.SIGKILL)
        self.bash.communicate()
        print(self.output)

    @property
    def output(self):
        return self.log.read_text()

    def localised(self, text):
        return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(self.ports[port[0]]), text)

    async def follow(self, page):
        for language, text in blocks(page):
            assert language in ("sh", "toml"), f"cannot run this block:\n{text}"
            if language == "toml":
                self.edit(self.localised(text))
                continue
            for _ in range(3):
                await self.run(self.localised(text))
                if not self.starved():
                    break

    async def run(self, commands):
        for line in commands.splitlines():
            if line.startswith(("make ", "pip ", "python3 -m venv ")):
                check_setup(line)
            else:
                await self.type(line)

    def starved(self):
        """A busy machine can make the link stale, which rightly aborts a step test. A reader tries again."""
        report = self.folder / "test.json"
        return report.exists() and "stale" in (json.loads(report.read_text())["reason"] or "")

    def edit(self, snippet):
        """Its first line names the file. Keys go under their table's header, and a new table at the end."""
        name, _, snippet = snippet.partition("\n")
        assert re.fullmatch(r"# \w+\.toml", name), f"name the file in the first line:\n{snippet}"
        file = self.folder / name[2:]
        text = file.read_text() if file.exists() else ""
        for table in re.split(r"^(?=\[)", snippet, flags=re.M)[1:]:
            header = table.splitlines(keepends=True)[0]
            text = text.replace(header, table) if header in text else text + table
        assert tomllib.loads(snippet)
        file.write_text(text)

    async def type(self, line):
        start = len(self.output)
        up = next((word for command, word in SERVERS.items() if line.startswith(command)), None)
        if up and "&" not in line:  # it keeps the terminal, so it is the page's last command
            script, done = line, up
        else:
            script, done = f"{{ {line}\n}} < {self.answers.name}\necho '[done]'", "[done]"
        self.bash.stdin.write(script + "\n")
        self.bash.stdin.flush()

        def finished():
            assert self.bash.poll() is None, f"failed: {line}"
            return all(word in self.output[start:] for word in (done, up or done))

        await until(finished, 90)


def check_setup(line):
    """CI runs these itself. Here only what they name must exist."""
    for target in re.findall(r"\bmake ([a-z-]+)", line):
        assert re.search(rf"^{target}:", (ROOT / "Makefile").read_text(), re.M), line
    for file in re.findall(r"--constraint (\S+)", line):
        assert (ROOT / file).is_file(), line
