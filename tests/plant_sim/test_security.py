from pathlib import Path

import pytest
from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.ua import uaerrors

from controllers.spec import InvalidInput
from plant_sim.security import identity
from tests.rig import plant_server

POLICIES = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
SECURE = {"policies": POLICIES, "certificate": "server.der", "private_key": "server.pem"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    for name in "known", "stranger":
        identity("opc.tcp://127.0.0.1:0", str(folder / f"{name}.der"), str(folder / f"{name}.pem"))
    (folder / "password").write_text("from a file\n")
    return folder


@pytest.fixture(autouse=True)
def _in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PLANT_PASSWORD", "sésame")


async def visit(server, policy=POLICIES[0], mode="SignAndEncrypt", own="known", login=None, holder=None):
    client = Client(server.url, timeout=20, watchdog_intervall=20)
    if policy:
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{policy}"),
            f"{own}.der",
            f"{own}.pem",
            server_certificate="server.der",
            mode=ua.MessageSecurityMode[mode],
        )
    if login:
        client.set_user(login[0])
        client.set_password(login[1])
    if holder:
        await client.load_client_certificate(f"{holder}.der")
        await client.load_private_key(f"{holder}.pem")
    async with client:
        return await client.get_node("ns=2;s=A.PV").read_value()


async def test_only_trusted_clients_get_in_and_only_on_a_secure_channel():
    async with plant_server(
        **SECURE, modes=["Sign", "SignAndEncrypt"], trusted_clients=["known.der"]
    ) as server:
        assert [await visit(server, policy) for policy in POLICIES] == [80, 80, 80]
        assert await visit(server, mode="Sign") == 80
        with pytest.raises(uaerrors.BadCertificateUntrusted):
            await visit(server, own="stranger")
        with pytest.raises(uaerrors.BadSecurityPolicyRejected):
            await visit(server, policy=None)
    assert Path("server.pem").stat().st_mode & 0o077 == 0  # noqa: ASYNC240


async def test_users_prove_themselves_by_password_or_certificate():
    users = {
        "env": {"password_env": "PLANT_PASSWORD"},
        "file": {"password_file": "password"},
        "holder": {"certificate": "known.der"},
    }
    async with plant_server(**SECURE, users=users) as server:
        for proof in {"login": ("env", "sésame")}, {"login": ("file", "from a file")}, {"holder": "known"}:
            assert await visit(server, own="stranger", **proof) == 80
        for proof in {"login": ("env", "from a file")}, {"login": ("holder", "x")}, {"holder": "stranger"}:
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await visit(server, **proof)
        with pytest.raises(uaerrors.BadIdentityTokenRejected):
            await visit(server)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policies": POLICIES}, "certificate: is required"),
        ({"trusted_clients": ["known.der"]}, "trusted_clients: needs a policy"),
        (SECURE | {"policies": ["none", *POLICIES], "trusted_clients": []}, "trusted_clients: would keep"),
        (SECURE | {"certificate": "known.der", "private_key": "stranger.pem"}, "private_key: .* not the RSA"),
        (SECURE | {"certificate": "known.der", "private_key": "absent"}, "private_key: cannot read absent"),
        (SECURE | {"trusted_clients": ["password"]}, "trusted_clients: password is not a certificate"),
        ({"users": {"a": {}}}, "users.a: needs exactly one"),
        ({"users": {"a": {"password_env": "NO_SUCH_PASSWORD"}}}, "users.a.password_env: .* not set"),
        ({"namespaces_before": ["urn:plant"]}, "namespaces_before: must differ"),
    ],
)
async def test_a_mistake_names_its_key(keys, message):
    with pytest.raises(InvalidInput, match=f"server.{message}"):
        await plant_server(**keys).__aenter__()
