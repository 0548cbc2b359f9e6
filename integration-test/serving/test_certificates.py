"""Certificates that Go accepts, and stricter TLS libraries do not."""

import ssl

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from harness.certificates import ServerTls, self_signed
from harness.client import ERROR, OK
from harness.frames import FrameClient
from harness.redis import Redis
from harness.rules import request
from harness.server import Server

DAMAGED = "-----BEGIN CERTIFICATE-----\n!!!!\n-----END CERTIFICATE-----\n"

each_self_signed_certificate = pytest.mark.parametrize(
    ("options", "is_trusted", "outcome"),
    [
        ({}, True, OK),
        ({"is_ca": False}, True, OK),
        ({}, False, ERROR),
        ({"days_left": -1}, True, ERROR),
        ({"days_left": 3}, True, ERROR),
    ],
    ids=["marked-as-ca", "not-a-ca", "another-of-that-name", "expired", "not-yet-valid"],
)


def call_over_tls(box, server, trusted, identity=None):
    context = ssl.create_default_context(cafile=trusted)
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if identity:
        context.load_cert_chain(identity.certificate, identity.key)
    try:
        caller = FrameClient(box, server.grpc_port, context)
        return caller.outcome(caller.call(request()))
    except OSError:
        return ERROR


@each_self_signed_certificate
def test_a_self_signed_client(box, authority, options, is_trusted, outcome):
    client = self_signed(box, **options)
    trusted = client if is_trusted else self_signed(box)
    server = Server(box, authority.issue().serving_env() | {"GRPC_CLIENT_TLS_CACERT": trusted.certificate}).start()

    assert call_over_tls(box, server, authority.certificate, client) == outcome


@each_self_signed_certificate
@pytest.mark.parametrize("setting", ["SSL_CERT_FILE", "REDIS_TLS_CACERT"])
def test_a_self_signed_redis(box, setting, options, is_trusted, outcome):
    identity = self_signed(box, **options)
    trusted = identity if is_trusted else self_signed(box)
    redis = Redis(box, tls=ServerTls(identity))
    server = Server(box, redis.env | {"REDIS_TLS": "true", setting: trusted.certificate})

    assert server.start(healthy=outcome == OK).client.hit() == outcome


def test_a_trusted_certificate_must_still_have_the_right_name(box):
    identity = self_signed(box)
    redis = Redis(box, tls=ServerTls(identity))
    env = {"REDIS_TLS": "true", "REDIS_TLS_CACERT": identity.certificate, "REDIS_TLS_SERVER_NAME": "other.test"}

    assert Server(box, redis.env | env).start(healthy=False).client.hit() == ERROR


@pytest.mark.parametrize("curve", [ec.SECP384R1(), ec.SECP521R1()], ids=["P-384", "P-521"])
def test_larger_curves_work_on_both_sides(box, curve):
    identity = self_signed(box, curve=curve)
    server = Server(box, identity.serving_env() | {"GRPC_CLIENT_TLS_CACERT": identity.certificate}).start()

    assert call_over_tls(box, server, identity.certificate, identity) == OK


def test_a_damaged_certificate_does_not_spoil_a_bundle(box, authority):
    bundle = box.file("bundle.pem", DAMAGED + authority.certificate.read_text())
    server = Server(box, authority.issue().serving_env() | {"GRPC_CLIENT_TLS_CACERT": bundle}).start()

    assert call_over_tls(box, server, authority.certificate, authority.issue()) == OK
