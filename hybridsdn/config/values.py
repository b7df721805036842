"""The kinds of value that a configuration holds, each read as people write it."""

import ipaddress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from hybridsdn.model.hosts import LOCAL
from hybridsdn.model.units import parse_duration, parse_share


def parse_period(value: object) -> float:
    seconds = parse_duration(value)
    if not 0.1 <= seconds <= 3600:
        raise ValueError(f"'{value}' is out of range; use 100ms to 60min")
    return seconds


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if text.lower() == "localhost" else text))
    except ValueError:
        raise ValueError(f"'{text}' is not an IP address; write it like 127.0.0.1 or 0.0.0.0") from None


def _prefix(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise ValueError(f"'{text}' is not an address or a prefix; write it like 192.0.2.1 or 192.0.2.0/24") from None


def _beside_the_configuration(text: str, info: ValidationInfo) -> str:
    return str(Path((info.context or {}).get("folder", ""), text).absolute())


def parse_vlan_id(value: object) -> int:
    text = str(value).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 1 <= int(text) <= 4094):
        raise ValueError(f"'{value}' is not a VLAN id; use 1 to 4094")
    return int(text)


def _switch_port(value: object, number: ValidatorFunctionWrapHandler) -> int:
    return LOCAL if str(value).lower() in ("local", str(LOCAL)) else int(number(value))


def seconds(least: float, most: float) -> BeforeValidator:
    def parse(value: object) -> float:
        if not least <= (duration := parse_duration(value)) <= most:
            raise ValueError(f"'{value}' is out of range; use {least:g}s to {most:g}s")
        return duration

    return BeforeValidator(parse)


Word = BeforeValidator(lambda value: value.lower().replace("_", "-") if isinstance(value, str) else value)
OneOrMore = BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value)
_Off = BeforeValidator(lambda value: 0 if str(value).lower() in ("off", "no", "false", "none") else value)

Share = Annotated[float, BeforeValidator(parse_share)]
Address = Annotated[str, AfterValidator(_address)]
Prefix = Annotated[str, AfterValidator(_prefix)]
File = Annotated[str, Field(pattern=r"^[^\x00]+$"), AfterValidator(_beside_the_configuration)]
TcpPort = Annotated[int, Field(ge=1, le=65535)]
OptionalPort = Annotated[int, _Off, Field(ge=0, le=65535)]
SwitchPort = Annotated[int, Field(ge=1, le=0xFFFFFF00), WrapValidator(_switch_port)]
VlanId = Annotated[int, BeforeValidator(parse_vlan_id)]
