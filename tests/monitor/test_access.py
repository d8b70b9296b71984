"""Credentials, certificates and proxies."""

import shutil
import ssl
import subprocess

import pytest

from servers import FakePrometheus, Web, failure
from stopwise.clock import Clock
from stopwise.errors import InputError, StopwiseError
from stopwise.prometheus.access import Access
from stopwise.prometheus.server import Server
from support import need


def keys_at(url, **fields):
    return keys_of(Server(Access(url=url, **fields), Clock()))


def keys_of(server):
    return server.ask("load", 1000, 1000, 1000).keys


def test_credentials_are_sent_and_never_shown(source, tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("\ufeffhunter22\r\n")
    secret = str(tmp_path / "secret")
    source.trouble = lambda instants: failure(422, f"you sent {source.headers[-1]}")
    monkeypatch.setenv("STOPWISE_PROMETHEUS_TOKEN", "from-the-environment")
    for fields, header, value in (
        ({"bearer_token_file": secret}, "Authorization", "Bearer hunter22"),
        ({"username": "ada", "password_file": secret}, "Authorization", "Basic YWRhOmh1bnRlcjIy"),
        ({"header_files": {"X-Scope-OrgID": secret}}, "X-Scope-OrgID", "hunter22"),
        ({}, "Authorization", "Bearer from-the-environment"),
    ):
        with pytest.raises(StopwiseError, match="<secret>") as caught:
            keys_at(source.url, **fields)
        assert source.headers[-1][header] == value and value.split()[-1] not in str(caught.value)
    with pytest.raises(InputError, match="holds a password") as caught:
        keys_at(f"http://ada:hunter22@{source.address}")
    assert "hunter22" not in str(caught.value)


def test_a_redirect_is_not_followed(source, keep):
    moved = keep(Web(lambda *request: (302, "", ("Location", source.url))))
    with pytest.raises(StopwiseError, match="HTTP 302"):
        keys_at(moved.url, headers={"X-Token": "hunter22"})
    assert not source.headers


def certificate(folder, name):
    """The files of one that is signed by itself, and of its key."""
    need("openssl")
    files = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    making = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*making.split(), "-out", files[0], "-keyout", files[1]], check=True, capture_output=True)
    return files


def secured(files, clients=None):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*files)
    if clients:
        tls.verify_mode = ssl.CERT_REQUIRED
        tls.load_verify_locations(clients)
    return FakePrometheus(tls=tls)


def test_a_certificate_is_trusted_only_with_its_file(keep, tmp_path):
    own = certificate(tmp_path, "server")
    source = keep(secured(own))
    assert len(keys_at(source.url, ca_file=own[0])) == 3
    with pytest.raises(StopwiseError, match=r"certificate.*Check ca_file"):
        keys_at(source.url)


@pytest.mark.slow
def test_a_client_certificate_is_shown_and_can_be_rotated(keep, tmp_path):
    own, welcome, shown = (certificate(tmp_path, name) for name in ("server", "welcome", "shown"))
    source = keep(secured(own, clients=welcome[0]))
    server = Server(Access(url=source.url, ca_file=own[0], cert_file=shown[0], key_file=shown[1]), Clock())
    with pytest.raises(StopwiseError, match="cannot be reached"):
        keys_of(server)
    for new, old in zip(welcome, shown, strict=True):
        shutil.copyfile(new, old)
    assert len(keys_of(server)) == 3
    with pytest.raises(InputError, match="cannot be used with the key"):
        keys_at(source.url, cert_file=welcome[0], key_file=own[1])


def test_a_proxy_is_for_all_but_loopback(source, keep, monkeypatch):
    proxy = keep(Web(lambda *request: failure(422, "this is the proxy")))
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", proxy.url)
    for url in (source.url, source.url.replace("127.0.0.1", "localhost")):
        assert len(keys_at(url)) == 3 and not proxy.headers
    with pytest.raises(StopwiseError, match="this is the proxy"):
        keys_at("http://prometheus.invalid")
