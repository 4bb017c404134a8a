"""The files that secure a session. Each may be PEM or DER, whatever its name says."""

import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from ...errors import InputError
from ...files import MEGABYTE, read_bytes

_PEM = b"-----BEGIN"


def read_certificate(path: Path) -> x509.Certificate:
    content = read_bytes(path, MEGABYTE)
    try:
        certificate = (x509.load_pem_x509_certificate if _PEM in content else x509.load_der_x509_certificate)(content)
    except ValueError:
        raise InputError(f"{path} is not a certificate, in PEM or DER.") from None
    if not isinstance(certificate.public_key(), rsa.RSAPublicKey):
        raise InputError(f"{path} is not an RSA certificate, which these OPC UA policies need.")
    first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not first <= datetime.datetime.now(datetime.UTC) <= last:
        raise InputError(
            f"{path} is valid only from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC. "
            "Renew it, or set this machine's clock."
        )
    return certificate


def read_private_key(path: Path, certificate: x509.Certificate) -> rsa.RSAPrivateKey:
    content = read_bytes(path, MEGABYTE)
    try:
        load = serialization.load_pem_private_key if _PEM in content else serialization.load_der_private_key
        key = load(content, None)
    except (ValueError, TypeError):
        raise InputError(f"{path} is not a private key, in PEM or DER and with no password.") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{path} is not the key of its certificate. Give the two that were made together.")
    return key


def application_uri(certificate: x509.Certificate, path: Path) -> str:
    """OPC UA knows a program by the URI in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError(f"{path} names no application. Make it again, with subjectAltName=URI:urn:plantguard.")


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()
