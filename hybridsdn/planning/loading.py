"""From an algorithm's name to its function."""

import importlib
import runpy

from hybridsdn.model.algorithms import ALGORITHMS, algorithm_name
from hybridsdn.model.errors import UserError
from hybridsdn.planning.problem import Planner


def source_of(algorithm: str) -> str:
    """The file that has an algorithm which loads."""
    where = ALGORITHMS.get(algorithm, algorithm).rpartition(":")[0]
    return where if where.endswith(".py") else importlib.import_module(where).__file__ or ""


def load_planner(algorithm: str) -> Planner:
    try:
        name = algorithm_name(algorithm)
    except ValueError as error:
        raise UserError(f"algorithm: {error}") from None
    where, _, function = ALGORITHMS.get(name, name).rpartition(":")
    try:
        names = runpy.run_path(where) if where.endswith(".py") else vars(importlib.import_module(where))
    except Exception as error:
        raise UserError(f"algorithm: cannot load {where}: {error}") from None
    if not callable(names.get(function)):
        raise UserError(f"algorithm: {where} has no function '{function}'")
    planner: Planner = names[function]
    return planner
