"""TLS and mutual TLS on the gRPC port."""

import ssl

import pytest

from harness.certificates import Authority, Identity, replace_file
from harness.client import ENFORCED, ERROR, OK
from harness.frames import FrameClient
from harness.gateway import ENFORCED_BY_ENVOY, EXAMPLE_RULES, Gateway
from harness.rules import request
from harness.server import Server
from harness.volumes import ConfigMapVolume
from harness.waiting import readings, settled

# Long enough for a reload to have happened, if one was going to.
QUIET_SECONDS = 2


def mutual(authority, trusted=None):
    return authority.issue().serving_env() | {"GRPC_CLIENT_TLS_CACERT": trusted or authority.certificate}


def on_new_connection(server, credentials):
    """OK if the handshake works. The domain has no rule, so this can be repeated for ever."""
    client = server.connect(credentials)
    with client.channel:
        return client.hit(domain="unlimited")


def test_tls_is_served_and_plain_text_is_not(box, authority):
    server = Server(box, authority.issue().serving_env()).start()

    assert server.connect().hit() == ERROR
    assert server.connect(authority.channel_credentials()).exhaust() == ENFORCED


def test_mutual_tls_admits_only_certificates_from_its_authority(box, authority):
    server = Server(box, mutual(authority)).start()

    assert on_new_connection(server, authority.channel_credentials()) == ERROR
    assert on_new_connection(server, authority.channel_credentials(Authority(box).issue())) == ERROR
    assert on_new_connection(server, authority.channel_credentials(authority.issue())) == OK


def test_the_systems_roots_do_not_vouch_for_clients(box, authority):
    public = Authority(box)
    server = Server(box, mutual(authority) | {"SSL_CERT_FILE": public.certificate}).start()

    assert on_new_connection(server, authority.channel_credentials(public.issue())) == ERROR
    assert on_new_connection(server, authority.channel_credentials(authority.issue())) == OK


@pytest.mark.parametrize(
    ("names", "outcome"),
    [
        (["envoy.edge.test"], OK),
        (["other.test", "envoy.edge.test"], OK),
        (["*.edge.test"], OK),
        (["other.edge.test"], ERROR),
    ],
    ids=["exact", "second", "wildcard", "other"],
)
def test_the_clients_san_is_checked(box, authority, names, outcome):
    server = Server(box, mutual(authority) | {"GRPC_CLIENT_TLS_SAN": "envoy.edge.test"}).start()
    client = authority.issue(*names, common_name="envoy.edge.test")

    assert on_new_connection(server, authority.channel_credentials(client)) == outcome


def test_a_rotated_certificate_is_served_and_open_connections_live_on(box, authority):
    identity, successor = authority.issue(), Authority(box)
    server = Server(box, identity.serving_env()).start()
    established = server.connect(authority.channel_credentials())
    assert established.hit() == OK

    identity.replace_with(successor.issue())

    assert settled(lambda: on_new_connection(server, successor.channel_credentials()), OK) == OK
    assert established.hit() == OK


def test_a_certificate_in_a_secret_volume_follows_each_update(box, authority):
    def files(identity):
        return {"tls.crt": identity.certificate.read_text(), "tls.key": identity.key.read_text()}

    folder = box.folder("secret")
    volume = ConfigMapVolume(folder, files(authority.issue()))
    server = Server(box, Identity(folder / "tls.crt", folder / "tls.key").serving_env()).start()

    for _ in range(2):
        successor = Authority(box)
        volume.update(files(successor.issue()))
        credentials = successor.channel_credentials()
        assert settled(lambda credentials=credentials: on_new_connection(server, credentials), OK) == OK


def test_a_rotated_client_authority_replaces_the_old_one(box, authority):
    trusted, successor = authority.copy_of_certificate(), Authority(box)
    server = Server(box, mutual(authority, trusted)).start()
    old, new = (authority.channel_credentials(issuer.issue()) for issuer in (authority, successor))

    replace_file(trusted, successor.certificate.read_bytes())

    assert settled(lambda: on_new_connection(server, new), OK) == OK
    assert on_new_connection(server, old) == ERROR


@pytest.mark.parametrize("fault", ["certificate", "mismatched key", "authority"])
def test_invalid_new_files_leave_the_old_ones_in_use(box, authority, fault):
    env = mutual(authority, authority.copy_of_certificate())
    server = Server(box, env).start()
    credentials = authority.channel_credentials(authority.issue())

    if fault == "mismatched key":
        replace_file(env["GRPC_SERVER_TLS_KEY"], authority.issue().key.read_bytes())
    else:
        replace_file(env["GRPC_SERVER_TLS_CERT" if fault == "certificate" else "GRPC_CLIENT_TLS_CACERT"], b"not PEM")

    assert readings(lambda: on_new_connection(server, credentials), QUIET_SECONDS) == {OK}


def test_a_missing_certificate_stops_the_start_and_is_named(box, authority):
    absent = Identity(box.path("absent.pem"), authority.issue().key)
    server = Server(box, absent.serving_env()).spawn()

    assert server.process.exit_code() == 1
    assert absent.certificate.name in server.log()


def test_envoy_gateways_certificates_behind_envoy_with_no_sni(box):
    authority = Authority(box, use_rsa=True)
    served, presented = (authority.issue("*.gateway", common_name="*", extended_key_usage=False) for _ in range(2))
    server = Server(box, served.serving_env() | {"GRPC_CLIENT_TLS_CACERT": authority.certificate}, EXAMPLE_RULES)

    assert Gateway(box, server.start()).with_tls(authority, presented).start().exhaust() == ENFORCED_BY_ENVOY


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_http2_is_spoken_to_a_client_with_neither_sni_nor_alpn(box, authority, version):
    server = Server(box, authority.issue().serving_env()).start()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(authority.certificate)
    context.check_hostname = False
    context.minimum_version = context.maximum_version = version

    client = FrameClient(box, server.grpc_port, context)

    assert client.outcome(client.call(request())) == OK
