import pytest

from tests.model.network import MODES


@pytest.fixture(params=MODES, ids=lambda mode: "-".join(mode.values()))
def mode(request):
    return request.param
