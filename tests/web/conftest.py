import pytest

from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork
from tests.model.served import served
from tests.model.traffic import colliding
from tests.outside import ODD_NAME


@pytest.fixture
def owner():
    """Two streams from s1 to s4, of which one has been moved. One spine has markup for its name."""
    net = ModelNetwork(leaf_spine(), switches=[{"name": ODD_NAME, "dpid": 5}], period="1s")
    with served(net) as owner:
        with owner.lock:
            owner.traffic, owner.moved = colliding(net.start())
        # Time stands still, so the flows stay as they are however long a test takes.
        net.run = lambda seconds, run=net.run: (
            run(seconds) if net.controller.updating or not net.controller.ready else net.settle()
        )
        yield owner
