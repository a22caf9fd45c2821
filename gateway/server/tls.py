"""The listener's certificates: chosen by SNI, and replaced on reload without touching open connections."""

import ssl
from pathlib import Path

from cryptography import x509

from gateway.config.schema.tls import Certificate, ServerTls, load_certificate


def _names_in(path: Path) -> list[str]:
    certificate = x509.load_pem_x509_certificates(path.read_bytes())[0]
    try:
        alternatives = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return [str(each.value) for each in certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)]
    return alternatives.get_values_for_type(x509.DNSName)


def _context(certificate: Certificate, client_ca: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["http/1.1"])
    load_certificate(context, certificate.cert, certificate.key)
    if client_ca is not None:
        context.load_verify_locations(client_ca)
        # Optional here, because it is each route's `auth` that says whether one is needed.
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


class Certificates:
    """One config's worth. The first is for clients that name no host, or one that none of them has."""

    def __init__(self, config: ServerTls) -> None:
        self.checks_clients = config.client_ca is not None
        self.first = _context(config, config.client_ca)
        self._by_name: dict[str, ssl.SSLContext] = {}
        for certificate in (config, *config.more):
            context = self.first if certificate is config else _context(certificate, config.client_ca)
            for name in _names_in(certificate.cert):
                self._by_name.setdefault(name.lower(), context)

    def for_name(self, name: str) -> ssl.SSLContext:
        name = name.lower().rstrip(".")
        return self._by_name.get(name) or self._by_name.get(f"*.{name.partition('.')[2]}") or self.first


class Switchboard:
    """Holds the context that the listener was given, which hands each handshake to the current certificates."""

    def __init__(self, config: ServerTls) -> None:
        self.context = _context(config, None)
        self.context.sni_callback = self._choose

    def use(self, certificates: Certificates) -> None:
        self._certificates = certificates
        self.context.verify_mode = certificates.first.verify_mode
        if certificates.checks_clients:
            # A resumed session would keep a client signed in after its authority had been withdrawn.
            self.context.options |= ssl.OP_NO_TICKET
            self.context.num_tickets = 0

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: object) -> None:
        connection.context = self._certificates.for_name(name or "")
