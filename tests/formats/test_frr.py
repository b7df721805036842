import json

import pytest

from hybridsdn.formats.frr import read_link_states


def database(**routers):
    def advertisement(name, links):
        router = {"advertisingRouter": name[1:].replace("_", "."), "lsaAge": 3600 if links is None else 5}
        return router | {"routerLinks": {f"link{n}": link for n, link in enumerate(links or ())}}

    return json.dumps(
        {"routerLinkStates": {"areas": {"0.0.0.0": [advertisement(*router) for router in routers.items()]}}}
    )


def to(neighbour, address, metric=10):
    return {"neighborRouterId": neighbour, "routerInterfaceAddress": address, "tos0Metric": metric}


def on(designated, address):
    return {"designatedRouterAddress": designated, "routerInterfaceAddress": address, "tos0Metric": 7}


def stub(address):
    return {"networkAddress": address, "networkMask": "255.255.255.0"}


def test_parallel_one_way_shared_and_withdrawn_links_and_whose_prefix_is_whose():
    text = database(
        r1_0_0_1=[
            to("1.0.0.2", "10.0.0.1", 1),
            to("1.0.0.2", "10.0.0.5", 2),
            to("1.0.0.3", "10.0.1.1"),
            stub("10.1.0.0"),
            stub("10.9.0.0"),
            on("10.5.0.1", "10.5.0.1"),
        ],
        r1_0_0_2=[to("1.0.0.1", "10.0.0.6", 3), stub("10.9.0.0"), on("10.5.0.1", "10.5.0.2")],
        r1_0_0_3=[on("10.5.0.1", "10.5.0.3")],
        r1_0_0_4=None,
    )
    states = read_link_states(text, json.dumps({"10.1.0.128/25": {}, "10.1.0.0/24": {}, "1.0.0.9": {}}))
    direct = {link[2:5] for link in states.adjacencies if not link.shared}
    assert direct == {("10.0.0.5", "10.0.0.6", 2), ("10.0.0.6", "10.0.0.5", 3)} and len(states.adjacencies) == 8
    assert (len(states.routers), states.stubs) == (3, {("10.1.0.0/24", "1.0.0.1")})
    assert states.other_prefixes == {"10.9.0.0/24", "10.1.0.128/25"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{}", "is OSPF configured"),
        ("% Unknown", "FRR 8"),
        ('{"routerLinkStates": {"areas": {"a": [], "b": []}}}', "2 areas"),
    ],
)
def test_another_answer_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        read_link_states(text, "{}")
