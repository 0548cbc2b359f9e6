"""Throwaway certificate authorities, and the certificates that they issue."""

import datetime
import ipaddress
from dataclasses import dataclass
from pathlib import Path

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox

_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Identity:
    certificate: Path
    key: Path

    def serving_env(self) -> dict[str, str | Path]:
        """Makes a server present this identity on its gRPC port."""
        return {
            "GRPC_SERVER_USE_TLS": "true",
            "GRPC_SERVER_TLS_CERT": self.certificate,
            "GRPC_SERVER_TLS_KEY": self.key,
        }

    def replace_with(self, other: "Identity") -> None:
        """Overwrites these files one after the other, as a rotation does."""
        replace_file(self.certificate, other.certificate.read_bytes())
        replace_file(self.key, other.key.read_bytes())


def replace_file(path: Path, content: bytes) -> None:
    staged = path.with_suffix(".staged")
    staged.write_bytes(content)
    staged.rename(path)


class Authority:
    """With `use_rsa`, keys are RSA in PKCS#1 PEM. Otherwise they are P-256, which is quicker to make, in PKCS#8."""

    def __init__(self, box: Sandbox, *, use_rsa: bool = False) -> None:
        self._box = box
        self._use_rsa = use_rsa
        self._key = self._new_key()
        self.certificate = box.path("ca.pem")
        self._name = _name(f"Test authority {self.certificate.name}")
        builder = self._builder(self._name, self._key).add_extension(x509.BasicConstraints(True, None), critical=True)
        self._sign(builder, self.certificate)

    def issue(self, *names: str, common_name: str = "test", extended_key_usage: bool = True) -> Identity:
        """A certificate for servers and clients alike. `names` are its SANs, by default those of loopback."""
        key = self._new_key()
        alternatives = x509.SubjectAlternativeName(map(_alternative_name, names or ("localhost", LOOPBACK)))
        builder = self._builder(_name(common_name), key).add_extension(alternatives, critical=False)
        if extended_key_usage:
            usages = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
            builder = builder.add_extension(usages, critical=False)

        identity = Identity(self._box.path("certificate.pem"), self._box.path("key.pem"))
        self._sign(builder, identity.certificate)
        form = serialization.PrivateFormat.TraditionalOpenSSL if self._use_rsa else serialization.PrivateFormat.PKCS8
        identity.key.write_bytes(key.private_bytes(_PEM, form, serialization.NoEncryption()))
        return identity

    def copy_of_certificate(self) -> Path:
        """A trust file that a test may overwrite."""
        return self._box.file("trusted.pem", self.certificate.read_text())

    def channel_credentials(self, client: Identity | None = None) -> grpc.ChannelCredentials:
        """For a gRPC client that trusts this authority alone."""
        key, chain = (client.key.read_bytes(), client.certificate.read_bytes()) if client else (None, None)
        return grpc.ssl_channel_credentials(self.certificate.read_bytes(), key, chain)

    def _new_key(self) -> _Key:
        return rsa.generate_private_key(65537, 2048) if self._use_rsa else ec.generate_private_key(ec.SECP256R1())

    def _builder(self, subject: x509.Name, key: _Key) -> x509.CertificateBuilder:
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        return (
            x509.CertificateBuilder(self._name, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - day)
            .not_valid_after(now + day)
        )

    def _sign(self, builder: x509.CertificateBuilder, path: Path) -> None:
        path.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM))


def self_signed(
    box: Sandbox, *, is_ca: bool = True, days_left: int = 1, curve: ec.EllipticCurve | None = None
) -> Identity:
    """A certificate for loopback that vouches for itself. `openssl req -x509` marks one as a CA."""
    key = ec.generate_private_key(curve or ec.SECP256R1())
    name = _name("localhost")
    end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days_left)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(end - datetime.timedelta(days=2))
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(x509.SubjectAlternativeName(map(_alternative_name, ("localhost", LOOPBACK))), critical=False)
        .sign(key, hashes.SHA256())
    )
    identity = Identity(box.path("certificate.pem"), box.path("key.pem"))
    identity.certificate.write_bytes(certificate.public_bytes(_PEM))
    identity.key.write_bytes(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return identity


@dataclass(frozen=True)
class ServerTls:
    """How a companion server speaks TLS. With `client_authority`, it demands a certificate from that authority."""

    identity: Identity
    client_authority: Authority | None = None


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
