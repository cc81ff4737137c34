"""Secure channels and users against node-opcua, which reports what it saw of each request."""

import hashlib
import shutil

import pytest
from typer.testing import CliRunner

from imcd.cli import app
from tests.processes import write_toml
from tests.rig import running, saying

POLICIES = {
    "Basic256Sha256": "Basic256Sha256",
    "Aes128Sha256RsaOaep": "Aes128_Sha256_RsaOaep",
    "Aes256Sha256RsaPss": "Aes256_Sha256_RsaPss",
}
USER = {"username": "imcd", "password_env": "PLC_PASSWORD"}


def made_by_imcd_cert(node, name):
    files = {"certificate": f"{node.folder}/{name}.der", "private_key": f"{node.folder}/{name}.pem"}
    table = node.config(security="Basic256Sha256", server_fingerprint="0" * 64, **files)
    config = write_toml(node.folder / "imcd.toml", table)
    result = CliRunner().invoke(app, ["cert", "create", "--config", str(config)])
    assert result.exit_code == 0, result.output
    return files


@pytest.fixture
async def keys(node, monkeypatch):
    """Starts a server that wants the client's certificate and a password."""
    monkeypatch.setenv("PLC_PASSWORD", "pässword 42")
    files = made_by_imcd_cert(node, "client")
    await node.start(client=files["certificate"], users={"imcd": "pässword 42"})
    return files | USER


def pin(way, folder):
    server = folder / "server.der"
    (trusted := folder / "trusted").mkdir()
    shutil.copy(server, trusted)
    ways = {
        "server_certificate": str(server),
        "server_fingerprint": hashlib.sha256(server.read_bytes()).hexdigest(),
        "trusted": str(trusted),
    }
    return {way: ways[way]}


@pytest.mark.parametrize(
    ("policy", "mode", "way", "acquisition"),
    [
        ("Basic256Sha256", "SignAndEncrypt", "server_certificate", "subscribe"),
        ("Aes128Sha256RsaOaep", "SignAndEncrypt", "server_fingerprint", "poll"),
        ("Aes256Sha256RsaPss", "SignAndEncrypt", "trusted", "subscribe"),
        ("Basic256Sha256", "Sign", "server_certificate", "subscribe"),
    ],
)
async def test_a_password_user_controls_over_each_policy(node, keys, policy, mode, way, acquisition):
    keys |= {"security": policy, "security_mode": mode, "acquisition": acquisition} | pin(way, node.folder)
    async with running(node.config(**keys)) as api:
        await api.set("setpoint", 83)
        await node.rests(83, 37)
    assert {(write["policy"], write["mode"]) for write in node.requests("Write")} == {
        (POLICIES[policy], mode)
    }
    assert {request["user"] for request in node.requests("ActivateSession")} == {"imcd"}


async def test_a_wrong_pin_password_or_client_certificate_writes_nothing(node, keys, tmp_path, monkeypatch):
    keys |= {"security": "Basic256Sha256"} | pin("server_fingerprint", tmp_path)
    async with running(node.config(**keys | {"server_fingerprint": "0" * 64})) as api:
        await api.wait(actual_mode="hold", reason=saying("certificate"))
    assert not node.requests("ActivateSession")

    async with running(node.config(**keys | made_by_imcd_cert(node, "stranger"))) as api:
        await api.wait(actual_mode="hold", reason=saying("trust imcd's certificate"))

    monkeypatch.setenv("PLC_PASSWORD", "wrong")
    async with running(node.config(**keys)) as api:
        await api.wait(actual_mode="hold", reason=saying("BadUserAccessDenied"))
    assert not node.requests("Write")
