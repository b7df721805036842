"""YAML into a pydantic model, with errors that name the key, the line and the likely fix."""

import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from hybridsdn.model.declared import MisplacedError
from hybridsdn.model.errors import UserError, suggest

MAX_BYTES = 2**20
_MAX_VALUES = 300_000
_MAX_DEPTH = 16
_MAX_ERRORS = 5
_EXPECTED = {
    "model_type": "expected keys and values here, one 'key: value' a line",
    "list_type": "expected a list here, like [a, b] or lines that start with '- '",
    "tuple_type": "expected two numbers here, like [8.5, 47.4]",
    "string_type": "expected a single value here",
    "int_parsing": "'{input}' is not a whole number",
    "float_parsing": "'{input}' is not a number; write it like 2 or 2.5",
    "bool_parsing": "'{input}' is not true or false",
    "missing": "this key is missing; add it",
    "too_short": "expected at least {min_length} here, found {actual_length}",
    "too_long": "expected at most {max_length} here, found {actual_length}",
    "greater_than_equal": "'{input}' is too small; the least is {ge}",
    "less_than_equal": "'{input}' is too large; the most is {le}",
}

Place = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)


class _Document:
    """Plain values and their lines. Scalars stay text, so YAML does not take 'no' or 010 for something else."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[Place, int] = {(): 1}
        self.values_read = 0

    def complaint(self, place: Place, message: str) -> str:
        known = next(place[:end] for end in range(len(place), -1, -1) if place[:end] in self.lines)
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        return f"{self.path}:{self.lines[known]}: {f'{key}: ' if key else ''}{message}"

    def read(self, node: yaml.Node, place: Place = ()) -> Any:
        self.values_read += 1
        if self.values_read > _MAX_VALUES or len(place) > _MAX_DEPTH:
            raise UserError(self.complaint(place[:1], "too many values, or nested too deeply"))
        if isinstance(node, yaml.MappingNode):
            return self._read_mapping(node, place)
        if isinstance(node, yaml.SequenceNode):
            for position, item in enumerate(node.value):
                self.lines[(*place, position)] = item.start_mark.line + 1
            return [self.read(item, (*place, position)) for position, item in enumerate(node.value)]
        return None if node.tag.endswith(":null") else node.value.strip()

    def _read_mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
            key = key.strip().lower().replace("-", "_").replace(" ", "_")
            earlier = self.lines.get((*place, key))
            self.lines[(*place, key)] = key_node.start_mark.line + 1
            if key in own:
                raise UserError(self.complaint((*place, key), f"already set on line {earlier}; keep one"))
            value = self.read(value_node, (*place, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
        return {key: value for key, value in (merged | own).items() if value is not None}


def require_small(path: Path, text: str) -> None:
    if len(text) > MAX_BYTES:
        raise UserError(f"{path}: larger than the limit of 1 MiB")


def compose(path: Path, text: str) -> yaml.Node | None:
    require_small(path, text)
    try:
        node: yaml.Node | None = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = error.problem or "not valid YAML"
        fix = "use spaces, not tabs" if "\\t" in problem else "check the indentation, colons and brackets"
        if error.context_mark and mark and error.context_mark.line != mark.line:
            fix += f" from line {error.context_mark.line + 1}"
        raise UserError(f"{path}:{mark.line + 1 if mark else 1}: {problem}; {fix}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{path}:{line}: a control character; this should be a YAML text file") from None
    except RecursionError:
        raise UserError(f"{path}: nested too deeply") from None
    return node


def _keys_at(model: Any, place: Place) -> list[str]:
    """The keys allowed at a place, with those of its sections after them."""
    for part in place:
        model = typing.get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
    fields = model.model_fields
    inner = [f"{name}.{key}" for name, field in fields.items() for key in getattr(field.annotation, "model_fields", ())]
    return [*fields, *inner]


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> tuple[Place, str]:
    place, kind, context = error["loc"], error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        keys = _keys_at(model, place[:-1])
        if place[-1] in keys:
            return place, "write the section's name on one line, and its key indented on the next"
        in_a_section = [key for key in keys if key.endswith(f".{place[-1]}")]
        own = [key for key in keys if "." not in key]
        return place, f"unknown key; {suggest(place[-1], in_a_section or own)}"
    if kind == "literal_error":
        word, allowed = str(error["input"]), re.findall(r"'(.*?)'", context["expected"])
        return place, f"'{word}' is not known; {suggest(word, allowed)}"
    if kind == "value_error":
        cause = context["error"]
        return place + (cause.place if isinstance(cause, MisplacedError) else ()), str(cause)
    if kind in _EXPECTED:
        return place, _EXPECTED[kind].format(input=error["input"], **context)
    return place, error["msg"]


def read_document(path: Path, text: str, model: type[Model]) -> Model:
    document = _Document(path)
    node = compose(path, text)
    values = None if node is None else document.read(node)
    try:
        return model.model_validate({} if values is None else values, context={"folder": path.parent})
    except ValidationError as invalid:
        errors = invalid.errors()[:_MAX_ERRORS]
        raise UserError("\n".join(document.complaint(*_explain(model, error)) for error in errors)) from None
