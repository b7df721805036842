"""The API's OpenAPI description, made from its routes."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from hybridsdn import __version__
from hybridsdn.web.routes import ROUTES, Route

_REFERENCE = "#/components/schemas/{model}"
_ERRORS = {
    "400": "The request is malformed.",
    "401": "The token is missing or wrong.",
    "403": "The Host or the Origin is foreign, or the caller is beyond loopback and no token is set.",
    "404": "It names something that the network does not have.",
    "409": "The network or the configuration does not allow it.",
    "413": "The body is too large.",
    "415": "The body is not application/json.",
    "500": "An internal error. The log has the details.",
    "503": "The controller is busy. It did nothing, and will not do it later.",
    "504": "The controller has begun, and will finish later.",
}


@dataclass(frozen=True)
class Error:
    error: str


def _parameters(model: Any) -> list[dict[str, Any]]:
    schema = model.model_json_schema()
    found = []
    for name, field in schema["properties"].items():
        # A query leaves a value out, and cannot say null.
        kinds = [kind for kind in field.get("anyOf", [field]) if kind.get("type") != "null"]
        found.append({"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": kinds[0]})
        found[-1] |= {"description": field["description"]} if "description" in field else {}
    return found


def _operation(route: Route, schemas: dict[Any, Any]) -> dict[str, Any]:
    def content(key: Any) -> dict[str, Any]:
        return {"text/plain" if key == (str, "serialization") else "application/json": {"schema": schemas[key]}}

    responses: dict[str, Any] = {code: {"$ref": f"#/components/responses/{code}"} for code in _ERRORS}
    responses[str(route.code.value)] = {
        "description": route.code.phrase,
        "content": content((route.returns, "serialization")),
    }
    operation: dict[str, Any] = {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "responses": responses,
    }
    if route.query:
        operation["parameters"] = _parameters(route.query)
    if route.body:
        operation["requestBody"] = {"required": True, "content": content((route.body, "validation"))}
    return operation


@cache
def description() -> dict[str, Any]:
    routes = [route for methods in ROUTES.values() for route in methods.values()]
    types: dict[Any, None] = dict.fromkeys(
        [(Error, "serialization"), *((route.returns, "serialization") for route in routes)]
    )
    types |= dict.fromkeys((route.body, "validation") for route in routes if route.body)
    wanted = [(kind, mode, TypeAdapter(kind)) for kind, mode in types]
    schemas, shared = TypeAdapter.json_schemas(wanted, ref_template=_REFERENCE)
    error = {"application/json": {"schema": schemas[Error, "serialization"]}}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "hybridsdn",
            "version": __version__,
            "description": "Rates are bit/s, and times are seconds since 1970.",
        },
        "paths": {
            path: {method.lower(): _operation(route, schemas) for method, route in methods.items()}
            for path, methods in ROUTES.items()
        },
        "security": [{}, {"token": []}],
        "components": {
            "schemas": shared["$defs"],
            "responses": {code: {"description": text, "content": error} for code, text in _ERRORS.items()},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
