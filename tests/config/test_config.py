import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridsdn.config.schema import Config
from hybridsdn.formats.config import load_config
from hybridsdn.model.errors import UserError
from hybridsdn.model.hosts import Port
from hybridsdn.model.units import parse_duration, parse_rate

ROUTED = "mode: routed\nsubnets:\n- {prefix: 10.1.0.0/24, switch: s1, ports: 1}\n"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "config.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.mark.parametrize(
    "text", ["4Mbit", "4 Mbit/s", "4mbps", "4M", "4Mb/s", "4000kbit", "4e6", "0.004 Gbit", 4_000_000]
)
def test_rates(text):
    assert parse_rate(text) == 4e6


@pytest.mark.parametrize(
    "text", ["4", "1000", "4MB", "4MBps", "4 megabytes", "-4Mbit", "0", "fast", "4,5Mbit", "nan", ""]
)
def test_doubtful_rates_are_refused(text):
    with pytest.raises(ValueError, match=re.escape(f"'{text}'")):
        parse_rate(text)


@pytest.mark.parametrize("text", ["1000-1099", "1000 - 1099", "[1000, 1099]"])
def test_a_range_of_meter_ids(load, text):
    assert load(f"openflow: {{meter_ids: {text}}}").openflow.meter_ids == (1000, 1099)


@pytest.mark.parametrize("text", ["1000", "0-99", "9-1", "1-4", "[1, 50, 99]", "1-9999999999", "many"])
def test_a_bad_range_of_meter_ids_is_refused(load, text):
    with pytest.raises(UserError, match="meter_ids"):
        load(f"openflow: {{meter_ids: {text}}}")


def test_durations():
    assert [parse_duration(text) for text in ("1s", "500 MS", "2", "1min")] == [1, 0.5, 2, 60]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_ordinary_files(load, encoding, newline):
    lines = ["Period: 2S  # café", "Link-Capacity: 4 MBIT", "default_routes: Destination", "pipeline: single_table"]
    config = load(newline.join(lines).encode(encoding))
    assert config == Config(period=2, link_capacity=4e6, default_routes="destination", pipeline="single-table")


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "http:\n"])
def test_an_empty_file_gives_the_defaults(load, text):
    assert load(text) == Config()


def test_a_name_is_found_in_any_letter_case_and_unicode_form(load):
    assert load("switches: [{name: Z\u00fcrich, dpid: 7}]").dpid_of("zu\u0308rich") == 7


def test_a_config_survives_the_copy_that_the_lab_makes(load):
    config = load("link_capacity: 5kbit\nmin_gain: 0.001%\nswitches: [{name: a, dpid: 0x4000000000000}, {name: s2}]")
    assert load(json.dumps(config.model_dump(exclude_unset=True))) == config


def test_the_variable_names_the_file(load, tmp_path, monkeypatch):
    load("period: 3s")
    monkeypatch.setenv("HYBRIDSDN_CONFIG", str(tmp_path / "config.yaml"))
    assert load_config().period == 3


def test_switches_and_links(load):
    config = load(
        "rule_budget: 7\n"
        "switches:\n"
        "  - {name: no, dpid: 0000000000000010, rule_budget: 0}\n"
        "links:\n"
        "  - &usual {between: [NO, s2], capacity: 1Gbit, weight: 5}\n"
        "  - {<<: *usual, between: [2, 0x10], ports: [4, 3], weight: 9}\n"
    )
    assert (config.switch_name(16), config.switch_budget(16), config.switch_budget(2)) == ("no", 0, 7)
    assert config.link(Port(2, 1), Port(16, 1)).weight == 5
    parallel = config.link(Port(16, 3), Port(2, 4))
    assert (parallel.weight, parallel.capacity) == (9, 1e9)
    assert config.link(Port(1, 1), Port(2, 1)) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period: 1s\nlink_capcity: 4Mbit", ":2: link_capcity: unknown key; did you mean 'link_capacity'?"),
        ("\ndefault_routes: tag", ":2: default_routes: 'tag' is not known; did you mean 'tags'?"),
        ("pipeline: x", ":1: pipeline: 'x' is not known; choose from multi-table, single-table"),
        ("link_capacity: 4", ":1: link_capacity: '4' has no unit; did you mean 4Mbit?"),
        ("period: 0", ":1: period: '0' is out of range"),
        ("http:\n  host: ::1\n  prot: 1", ":3: http.prot: unknown key; did you mean 'port'?"),
        ("http:\n  port: 99999", ":2: http.port: '99999' is too large; the most is 65535"),
        ("http: 8080", ":1: http: expected keys and values"),
        ("top: 5", ":1: top: unknown key; did you mean 'monitor.top'?"),
        ("http.port: 5", ":1: http.port: write the section's name on one line"),
        ("period: 1s\n\nPeriod: 2s", ":3: period: already set on line 1"),
        ("http:\n\tport: 1", ":2: found character '\\t' that cannot start any token; use spaces"),
        ("period = 1s", ":1: expected keys and values"),
        ("links:\n- between: [s1, s2]\n- between: [s1, core]", ":3: links[2].between: no switch is named 'core'"),
        ("links:\n- between: [1, 2]\n- between: [s2, s1]", ":3: links[2]: this link is listed twice"),
        ("links:\n- weight: 2", ":2: links[1].between: this key is missing"),
        ("switches:\n- name: core", ":2: switches[1]: 'core' has no dpid"),
        ("switches:\n- name: s1\n- {name: b, dpid: 1}", ":3: switches[2].dpid: two switches have the dpid '1'"),
        ("profiles: [{name: old}]\nprofile: odl", ":2: profile: no profile is named 'odl'; did you mean 'old'?"),
        ("profiles:\n- {name: a, tables: [3, 1]}", ":2: profiles[1].tables: give one table, or four"),
        ("openflow:\n  tls: {key: k, certificate: c}", ":2: openflow.tls: give the controller's 'key'"),
        ("http: {token: secret}", ":1: http.token: a token has 16 to 512"),
        ("subnets: [{prefix: 10.0.0.0/8, switch: s1, ports: 1}]", ":1: subnets: these are for a routed network"),
        (
            f"{ROUTED}- {{prefix: 10.0.0.0/8, switch: s2, ports: 1}}",
            ":3: subnets[1].prefix: it overlaps the subnet 10.0.0.0/8",
        ),
        (f"{ROUTED}routes:\n- {{prefix: 0.0.0.0/0, via: 10.2.0.9}}", ":5: routes[1].via: '10.2.0.9' must be a host in"),
        ("mode: ospf", ":1: mode: list each OpenFlow switch"),
        ("policies:\n- {src: 10.0.0.1, dst: 10.0.0.2}", ":2: policies[1]: this policy asks for nothing"),
        ("policies:\n- {src: 10.0.0.1, dst: 10.0.0.2, via: wall}", ":2: policies[1].via: no switch is named 'wall'"),
        (
            "policies:\n" + "- {src: 10.0.0.0/8, dst: 10.0.0.2, via: s1}\n" * 2,
            ":3: policies[2]: some traffic is also under",
        ),
        ("policies:\n- {src: 10.0.0.1, dst: 10.0.0.2, avoid: [{a: b}]}", ":2: policies[1].avoid[1]: expected a list"),
        (b"period: 1s\n# caf\xe9", ":2: this is not UTF-8 text"),
        ("a: &a [*a]", ":1: a: too many values, or nested too deeply"),
        pytest.param("[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * 2**21, "larger than the limit of 1 MiB", id="large"),
    ],
)
def test_a_mistake_names_the_line_the_key_and_the_fix(load, text, message):
    with pytest.raises(UserError, match=r"config\.yaml.*" + re.escape(message)):
        load(text)


WORDS = [
    *Config.model_fields,
    "name",
    "dpid",
    "between",
    "port",
    ": ",
    "\n",
    "  ",
    "- ",
    "[",
    "]",
    "{",
    "}",
    ",",
    "1",
    "*a",
    "&a ",
    "<<",
    "~",
]


@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=3), max_size=25))
def test_any_text_gives_a_config_or_a_message(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text("".join(words), encoding="utf-8")
    try:
        assert isinstance(load_config(path), Config)
    except UserError as error:
        assert str(error).startswith(str(path))


def test_the_manual_lists_every_key_and_its_examples_load(load):
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    for name, field in Config.model_fields.items():
        for key in [f"{name}.{inner}" for inner in getattr(field.annotation, "model_fields", ())] or [name]:
            assert f"| `{key}` |" in manual
    pages = (Path(__file__).parents[2] / "docs").glob("*.md")
    every = "".join(page.read_text() for page in pages if page.stem not in ("files", "evaluation"))
    examples = re.findall(r"```yaml\n(.*?)```", every, re.DOTALL)
    assert examples and all(load(example) != Config() for example in examples)
