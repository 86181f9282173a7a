"""The keys of a deployment, and the TLS 1.3 credentials that two of its processes derive from them.

Each process has an X25519 key. Two peers agree on a secret, and from it on one certificate that
only they can use and that is all that either trusts. It serves as a pre-shared key.
"""

from __future__ import annotations

import os
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_PURPOSE = "eigenguard link 1"


def key_pair() -> tuple[str, str]:
    """A fresh public key and its secret one, in hex."""
    key = X25519PrivateKey.generate()
    return key.public_key().public_bytes_raw().hex(), key.private_bytes_raw().hex()


def link_context(secret_key: str, peer_key: str, *, listening: bool) -> ssl.SSLContext:
    """For one end of the link to the peer with this public key."""
    own = X25519PrivateKey.from_private_bytes(bytes.fromhex(secret_key))
    agreed = own.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(peer_key)))
    seed = HKDF(hashes.SHA256(), 32, None, _PURPOSE.encode()).derive(agreed)
    key, password = Ed25519PrivateKey.from_private_bytes(seed), secrets.token_hex(32).encode()
    certificate, pem = _certificate(key), serialization.Encoding.PEM
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
    context.verify_mode = ssl.CERT_REQUIRED
    if listening:
        context.num_tickets = 0
    context.load_verify_locations(cadata=certificate.public_bytes(pem).decode())
    locked = serialization.BestAvailableEncryption(password)
    text = certificate.public_bytes(pem) + key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, locked
    )
    with _as_file(text) as path:
        context.load_cert_chain(path, password=password)
    return context


def _certificate(key: Ed25519PrivateKey) -> x509.Certificate:
    """The same at both ends, and valid whatever a host's clock says."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _PURPOSE)])
    valid = datetime(1960, 1, 1), datetime(9999, 1, 1)
    return x509.CertificateBuilder(name, name, key.public_key(), 1, *valid).sign(key, None)


@contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    """`ssl` loads keys only by path. Where that must be on a disk, the password is not."""
    if hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir():
        with os.fdopen(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(content)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "key.pem")).write_bytes(content)
            yield str(path)
