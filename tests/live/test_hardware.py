"""Open vSwitch restricted as physical switches are, with TLS and the probe."""

import json

import pytest
import yaml

from hybridsdn.config.schema import Config
from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.network import open_lab
from hybridsdn.lab.sandbox import wait_until
from hybridsdn.lab.services import Services
from hybridsdn.lab.traffic import Transfers, ping_all
from tests.live.tools import controlled, ofctl, paused, rules, wait_until_rules_carry_traffic
from tests.outside import HYBRIDSDN, certificates, run

pytestmark = pytest.mark.live


def test_attach_connects_by_tls_and_exports_to_an_address_beyond_loopback(tmp_path):
    own, switch = certificates(tmp_path, "ca", "controller", "switch")
    address = "10.9.9.9"
    with open_lab(leaf_spine(2, 1, 1), mirrored=False) as lab:
        lab.box.run("ip", "address", "add", f"{address}/32", "dev", "lo")
        collectors = {"host": "0.0.0.0", "exporters": [address]}
        services = Services(lab, "os-ken", {"openflow": {"host": "0.0.0.0", "tls": own}, "collectors": collectors})
        services.start_controller()
        attach = ["attach", "--config", services.config_file, "--address", address]
        assert "ovs-vsctl set-ssl" in run(*attach).stderr
        lab.box.run("ovs-vsctl", "set-ssl", switch["key"], switch["certificate"], own["ca"])
        assert f"ssl:{address}:6653" in run(*attach).stdout
        services.wait_until_ready()
        assert ping_all(lab)[0] == 0
        wait_until(lambda: {source["kind"] for source in services.status()["sources"]} == {"sflow"}, "sFlow")


def test_mixed_profiles_and_a_table_that_is_really_small():
    profiles = [
        {"name": "small", "pipeline": "single-table", "groups": False, "meters": False, "vlan_push": False},
        {"name": "moved", "tables": [10, 20, 30, 40], "rules_per_second": 100},
    ]
    switches = [{"name": "s1", "profile": "small"}, {"name": "s2", "profile": "moved"}]
    settings = {"profiles": profiles, "switches": switches}
    with controlled(
        leaf_spine(2, 2, 2), "os-ken", settings, prepare=lambda lab: lab.limit_tables(10), mirrored=False
    ) as (lab, services):
        assert ping_all(lab)[0] == 0
        services.start_source("sflow")
        Transfers(lab, [("h1", "h3"), ("h2", "h3")], 90)
        wait_until_rules_carry_traffic(lab)
        small, moved = (services.client.get("rules", switch=name) for name in ("s1", "s2"))
        assert ({rule["table"] for rule in small}, {rule["table"] for rule in moved}) == ({0}, {0, 10, 20, 30, 40})
        assert not any(word in str(rules(lab, "s1")) for word in ("group", "meter", "push_vlan"))
        assert services.client.get("topology")["switches"][0]["rule_budget"] == 2
        assert services.status()["switch_errors"] == 0


def test_ecmp_spreads_flows_and_a_restart_recognises_its_groups():
    with controlled(leaf_spine(2, 3, 1), "os-ken", {"ecmp": True}, mirrored=False) as (lab, services):
        assert ping_all(lab)[0] == 0
        lab.net["h1"].cmd("for port in $(seq 1000 1060); do echo > /dev/udp/10.0.0.2/$port; done")
        wait_until(
            lambda: all(
                "n_packets=0," not in rules(lab, spine, "table=3,dl_vlan=2")[0] for spine in ("s3", "s4", "s5")
            ),
            "all spines",
        )
        services.stop("controller")
        services.start_controller()
        services.wait_until_ready()
        assert (services.status()["flow_mods"], run("verify").returncode) == (0, 0)


def test_only_switches_with_a_trusted_certificate_and_a_listed_id_get_rules(runtime, tmp_path):
    own, switch = certificates(tmp_path, "ca", "controller", "switch")
    (stranger,) = certificates(tmp_path, "other", "stranger")
    with open_lab(leaf_spine(2, 2, 1), mirrored=False) as lab:
        services = Services(lab, runtime, {"openflow": {"tls": own, "allow": [1, 2, 3]}, "http": {"tls": own}})
        services.start_controller()
        lab.box.run("ovs-vsctl", "set-ssl", stranger["key"], stranger["certificate"], own["ca"])
        lab.connect("127.0.0.1", 6653, scheme="ssl")
        wait_until(lambda: "certificate verify failed" in services.log(), "a refusal")
        assert services.status()["switches"] == 0
        lab.box.run("ovs-vsctl", "set-ssl", switch["key"], switch["certificate"], own["ca"])
        services.wait_for(ready=True, switches=3, links=4)
        wait_until(lambda: "(datapath id 0x4) is refused" in services.log(), "the unlisted switch")
        assert (ping_all(lab)[0], rules(lab, "s4")) == (0, [])
        assert "Traceback" not in services.log(), services.log()


def test_the_probe_prints_a_profile_and_leaves_the_switch_as_it_was():
    with open_lab(leaf_spine(2, 1, 1), mirrored=False) as lab:
        lab.limit_tables(32)
        lab.connect("127.0.0.1", 6653)
        ofctl(lab, "add-flow", "s1", "priority=1,dl_dst=02:68:73:64:6e:01,actions=drop")
        ofctl(lab, "add-meter", "s1", "meter=1,pktps,band=type=drop,rate=5")

        def held():
            return [
                ofctl(lab, *dump, "s1") for dump in (["--no-stats", "dump-flows"], ["dump-groups"], ["dump-meters"])
            ]

        before, done = held(), run("probe", "--dpid", "1", "--name", "no")
        assert (done.returncode, held()) == (0, before) and "refused" not in done.stderr
        (profile,) = Config.model_validate(yaml.safe_load(done.stdout)).profiles
        assert (profile.tables, profile.groups, profile.meters, profile.vlan_push) == ([0, 1, 2, 3], True, True, True)

        limit = "--id=@t create Flow_Table flow_limit=0 overflow_policy=refuse -- set Bridge s1 flow_tables:2=@t"
        lab.box.run("ovs-vsctl", "--", *limit.split())
        found = json.loads(
            lab.box.run(*HYBRIDSDN, "probe", "--connect", f"unix:{lab.box.folder}/s1.mgmt", "--fill", "--json")
        )
        assert (found["profile"]["tables"], found["profile"]["table_size"], held()) == ([0], 32, before)
        assert found["trials"][0]["refusal"] == "flow mod failed: table full"


def test_bridges_that_are_set_up_wrongly_are_named_and_the_others_work():
    """The network has no loop, so nothing storms."""
    with open_lab(leaf_spine(2, 1, 1), mirrored=False) as lab:

        def vsctl(command):
            lab.box.run("ovs-vsctl", *command.split())

        def problems():
            return " | ".join(services.status()["problems"])

        lab.box.run("ip", "address", "add", "192.0.2.1/32", "dev", "lo")
        vsctl("set Bridge s1 other_config:disable-in-band=false")
        vsctl("set Bridge s2 other_config:disable-in-band=true fail_mode=standalone")
        services = Services(lab, "os-ken", {"openflow": {"host": "192.0.2.1"}})
        services.start_controller()
        lab.connect("192.0.2.1", 6653)
        services.wait_until_ready()
        for name, dpid, version in (("old", 9, 10), ("twin", 3, 13)):
            settings = f"datapath_type=netdev protocols=OpenFlow{version} other_config:datapath-id={dpid:016x}"
            vsctl(f"add-br {name} -- set Bridge {name} {settings} -- set-controller {name} tcp:192.0.2.1:6653")
        expected = "s1 has hidden in-band rules", "(datapath id 0x9) is refused", "have the datapath id 0x3"
        wait_until(lambda: all(words in problems() for words in expected), "three problems")
        assert problems().count("in-band rules") == 1 and "only OpenFlow 1.0" in problems()
        assert ping_all(lab)[0] == 0 and "disconnected" not in services.log()

        vsctl("del-br old -- del-br twin -- set Bridge s1 other_config:disable-in-band=true")
        with paused(services):
            wait_until(lambda: not rules(lab, "s2"), "s2 to give up on its controller")
        wait_until(lambda: "s2 threw its rules away" in problems() and "in-band" not in problems(), "the fail mode")
        services.wait_until_ready()
        assert (problems().count("threw"), ping_all(lab)[0]) == (1, 0)
        assert "Traceback" not in services.log()
