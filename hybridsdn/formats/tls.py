"""Keys and certificates, as TLS contexts."""

import ssl

from hybridsdn.config.sections import TlsSection
from hybridsdn.model.errors import UserError


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        mismatch = getattr(error, "reason", "") == "KEY_VALUES_MISMATCH"
        return "the key is not the certificate's" if mismatch else "it must be in PEM, with no passphrase"
    return error.strerror or str(error)


def _trust(context: ssl.SSLContext, path: str, key: str) -> None:
    try:
        context.load_verify_locations(path)
    except OSError as error:
        raise UserError(f"{key}: cannot use {path}: {_cause(error)}") from None


def _identify(context: ssl.SSLContext, certificate: str, key: str | None, section: str) -> None:
    try:
        context.load_cert_chain(certificate, key, password=b"")
    except OSError as error:
        raise UserError(f"{section}.tls: cannot use {certificate} and {key or 'no key'}: {_cause(error)}") from None


def server_context(tls: TlsSection, section: str, mutual: bool) -> ssl.SSLContext | None:
    """With `mutual`, a peer must show a certificate that `tls.ca` signed."""
    if not tls.certificate:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    _identify(context, tls.certificate, tls.key, section)
    if mutual and tls.ca:
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, tls.ca, f"{section}.tls.ca")
    return context


def etcd_context(tls: TlsSection) -> ssl.SSLContext:
    """With no authority named, the machine's own are trusted."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if tls.ca:
        _trust(context, tls.ca, "cluster.tls.ca")
    else:
        context.load_default_certs()
    if tls.certificate:
        _identify(context, tls.certificate, tls.key, "cluster")
    return context


def client_context(tls: TlsSection) -> ssl.SSLContext:
    """For the HTTP API. With no authority named, the controller's own certificate is trusted, under any name."""
    if not (trusted := tls.ca or tls.certificate):
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = bool(tls.ca)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    _trust(context, trusted, "http.tls")
    return context
