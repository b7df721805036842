"""The switches and links that the operator has ordered traffic off."""

from hybridsdn.model.orders import Place


class Drains:
    """Owns the operator's drain orders. The configuration may drain more. `version` rises with every order."""

    def __init__(self) -> None:
        self.places: frozenset[Place] = frozenset()
        self.version = 0

    def set(self, place: Place, drained: bool) -> None:
        self.places = self.places | {place} if drained else self.places - {place}
        self.version += 1

    def restore(self, places: frozenset[Place]) -> None:
        self.places = places
        self.version += 1
