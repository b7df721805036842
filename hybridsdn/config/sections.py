"""The sections of the configuration that say where the controller listens, and whom it talks to."""

import ipaddress
import re
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hybridsdn.config.values import Address, File, OneOrMore, OptionalPort, Prefix, TcpPort, Word, seconds
from hybridsdn.model.declared import Dpid, MisplacedError, Section
from hybridsdn.model.flows import MAX_REPORTED_FLOWS

TOKEN_VARIABLE = "HYBRIDSDN_TOKEN"
ETCD_PASSWORD_VARIABLE = "HYBRIDSDN_ETCD_PASSWORD"


def _url(text: str) -> str:
    parts = urlsplit(text if "://" in text else f"http://{text}")
    if parts.scheme not in ("http", "https") or not parts.hostname or not parts.port or parts.username:
        raise ValueError(f"'{text}' is not the URL of an etcd server; write it like http://127.0.0.1:2379")
    return f"{parts.scheme}://{parts.netloc}"


def parse_token(text: str) -> str:
    if not re.fullmatch(r"[!-~]{16,512}", text):
        raise ValueError("a token has 16 to 512 letters, digits or signs; make one with: openssl rand -hex 24")
    return text


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"


class TlsSection(Section):
    key: File | None = None
    certificate: File | None = None
    ca: File | None = None

    @model_validator(mode="after")
    def _require_both(self) -> "TlsSection":
        if self.key and not self.certificate:
            raise MisplacedError("a key needs its 'certificate'", "key")
        return self


def _id_range(value: object) -> tuple[int, int]:
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not (found := re.fullmatch(r"\s*([0-9]{1,10})\s*-\s*([0-9]{1,10})\s*", text)):
        raise ValueError(f"'{value}' is not a range of ids; write it like 1000-1099")
    first, last = int(found[1]), int(found[2])
    if not 1 <= first <= last - 7 or last > 0xFFFF0000:
        raise ValueError(f"'{text}' must hold at least 8 ids, between 1 and {0xFFFF0000}")
    return first, last


class OpenFlowSection(Section):
    host: Address = "127.0.0.1"
    port: TcpPort = 6653
    allow: Annotated[list[Dpid], OneOrMore] | None = None
    meter_ids: Annotated[tuple[int, int], BeforeValidator(_id_range)] | None = None
    tls: TlsSection = TlsSection()

    @model_validator(mode="after")
    def _require_mutual_tls(self) -> "OpenFlowSection":
        if self.tls != TlsSection() and not (self.tls.key and self.tls.ca):
            raise MisplacedError("give the controller's 'key' and 'certificate', and the switches' 'ca'", "tls")
        return self


class HttpSection(Section):
    host: Address = "127.0.0.1"
    port: TcpPort = 8080
    token: Annotated[str, AfterValidator(parse_token)] | None = Field(default=None, repr=False)
    names: Annotated[list[Annotated[str, AfterValidator(str.lower)]], OneOrMore] = Field(default_factory=list)
    tls: TlsSection = TlsSection()

    @property
    def url(self) -> str:
        """Where a client on the same machine finds the API."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"{'https' if self.tls.certificate else 'http'}://{f'[{host}]' if ':' in host else host}:{self.port}"


class LogSection(Section):
    format: Annotated[Literal["text", "json"], Word] = "text"
    level: Annotated[Literal["debug", "info", "warning", "error"], Word] = "info"


class MonitorSection(Section):
    top: Annotated[int, Field(ge=1, le=MAX_REPORTED_FLOWS)] = 200
    counters: Annotated[int, Field(ge=1024, le=2**26)] = 65_536
    estimator: Annotated[Literal["robust", "published"], Word] = "robust"
    unwrap: Annotated[Literal["auto", "all", "none"], Word] = "auto"


class ExporterEntry(Section):
    address: Prefix
    sampling: Annotated[int, Field(ge=1, le=2**24)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_address(cls, value: object) -> object:
        return {"address": value} if isinstance(value, str) else value


class CollectorsSection(Section):
    host: Address = "127.0.0.1"
    sflow_port: OptionalPort = 6343
    netflow_port: OptionalPort = 2055
    exporters: list[ExporterEntry] = Field(default_factory=list)

    @model_validator(mode="after")
    def _require_exporters(self) -> "CollectorsSection":
        if not self.exporters and not is_loopback(self.host):
            message = "beyond loopback anyone could report flows; say who may, like 'exporters: [192.0.2.0/24]'"
            raise MisplacedError(message, "host")
        return self


class ClusterSection(Section):
    etcd: Annotated[list[Annotated[str, AfterValidator(_url)]], OneOrMore] = Field(default_factory=list)
    key: Annotated[str, Field(min_length=1, max_length=200)] = "/hybridsdn/leader"
    lease: Annotated[float, seconds(2, 600)] = 3.0
    user: Annotated[str, Field(min_length=1)] | None = None
    password: str | None = Field(default=None, repr=False)
    tls: TlsSection = TlsSection()

    @model_validator(mode="after")
    def _require_use_of_credentials(self) -> "ClusterSection":
        if self.password and not self.user:
            raise MisplacedError("a password needs its 'user'", "password")
        if self.tls != TlsSection() and not all(url.startswith("https") for url in self.etcd):
            raise MisplacedError("with 'tls', each server's URL must begin with https://", "etcd")
        return self


class OspfSection(Section):
    socket: File = "/run/frr/ospfd.vty"
    settle: Annotated[float, seconds(0, 600)] = 3.0
