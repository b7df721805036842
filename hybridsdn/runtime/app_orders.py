"""Other apps' orders, checked and carried out as those of the HTTP API are."""

from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from pydantic import ValidationError

from hybridsdn.model.errors import UnfinishedError, UserError
from hybridsdn.web import requests, routes


def _values(request: Any) -> dict[str, Any]:
    given = {field.name: getattr(request, field.name) for field in fields(request)}
    flow = given.get("flow")
    if is_dataclass(flow) and not isinstance(flow, type):
        given["flow"] = {name: value for name, value in asdict(flow).items() if value is not None}
    return given


def _error_of(order: Callable[[], object]) -> str | None:
    try:
        order()
    except ValidationError as error:
        return "; ".join(f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
    except (UserError, UnfinishedError) as error:
        return str(error)
    except TimeoutError:
        return "the controller is too busy, and has not carried it out"
    except Exception as error:
        # The app that asked is waiting, and must be answered whatever has happened.
        return f"internal error: {error!r}"
    return None


class AppOrders:
    """Each method returns why the order was refused, or None. It waits for the owner thread and holds no state."""

    def __init__(self, owner: routes.Owner) -> None:
        self._owner = owner

    def pin(self, request: Any) -> str | None:
        return _error_of(lambda: routes.pin(self._owner, requests.PinOrder.model_validate(_values(request))))

    def unpin(self, request: Any) -> str | None:
        return _error_of(
            lambda: routes.unpin(self._owner, requests.PinnedFlow.model_validate(_values(request)["flow"]))
        )

    def drain(self, request: Any) -> str | None:
        return _error_of(lambda: routes.drain(self._owner, requests.DrainOrder.model_validate(_values(request))))

    def undrain(self, request: Any) -> str | None:
        return _error_of(lambda: routes.undrain(self._owner, requests.DrainOrder.model_validate(_values(request))))
