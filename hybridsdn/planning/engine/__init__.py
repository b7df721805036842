"""The default engine. docs/algorithms.md describes it."""

from hybridsdn.planning.engine.search import plan

__all__ = ["plan"]
