from tests.control.conftest import mode

__all__ = ["mode"]
