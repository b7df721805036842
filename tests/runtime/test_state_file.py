"""The file that keeps the operator's orders."""

import json
import os
from pathlib import Path

import pytest

from hybridsdn.control.events import OrdersRead, OrdersStored
from hybridsdn.control.messages import StoreOrders
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.hosts import Port
from hybridsdn.model.orders import NetworkOrders, Orders
from hybridsdn.runtime.state_file import StateFile, default_path

PLACES = frozenset([frozenset([2**64 - 1]), frozenset([1, 5]), Port(1, 2)])
FLOW = FlowKey("10.0.0.1", "10.0.0.7", 6, 40000, 5201)
STORED = (NetworkOrders(Orders(True, PLACES, {FLOW: (1, 6, 4)}), {1: ("0a:00:01:00:00:01",)}),)
VERSION_1 = {
    "version": 1,
    "networks": [
        {
            "paused": True,
            "drains": [
                {"switch": "0x1", "neighbour": "0x5"},
                {"switch": "0x1", "port": 2},
                {"switch": "0xffffffffffffffff"},
            ],
            "pins": [
                {
                    "flow": {"src": "10.0.0.1", "dst": "10.0.0.7", "protocol": 6, "src_port": 40000, "dst_port": 5201},
                    "path": ["0x1", "0x6", "0x4"],
                }
            ],
            "port_macs": {"0x1": ["0a:00:01:00:00:01"]},
        }
    ],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "orders.json"


@pytest.fixture
def heard():
    return []


@pytest.fixture
def opened(heard):
    files = []

    def new(path):
        files.append(StateFile(path, heard.append))
        return files[-1]

    yield new
    for file in files:
        file.close()


def store(file, stored):
    file.store(StoreOrders(stored, None))
    file.step(None)


def test_version_1_is_written_and_read(path, opened, heard):
    first = opened(path)
    store(first, STORED)
    first.close()
    opened(path)
    assert json.loads(path.read_text()) == VERSION_1
    assert heard == [OrdersRead(()), OrdersStored(STORED), OrdersRead(STORED)]


def test_every_field_of_a_flow_is_kept(path, opened, heard):
    flow = FlowKey("0.0.0.0/0", "10.0.0.7", *range(1, len(FlowKey._fields) - 1))
    stored = (NetworkOrders(Orders(pins={flow: (1, 2)})),)
    first = opened(path)
    store(first, stored)
    first.close()
    opened(path)
    assert heard[-1] == OrdersRead(stored)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_is_read(path, opened, heard, encoding):
    path.write_text(json.dumps(VERSION_1, indent=2), encoding, newline="\r\n")
    opened(path)
    assert heard == [OrdersRead(STORED)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "it has version 2"),
        ("]}}]}", "", ":1: not JSON at column"),
        ("10.0.0.7", "h7", r"networks\.0\.pins\.0\.flow"),
        ('"protocol"', '"colour"', r"pins\.0\.flow\.colour"),
        ('"0x5"', '"spine"', r"drains\.0\.neighbour"),
    ],
)
def test_a_damaged_file_stops_the_start_and_is_left_alone(path, opened, old, new, message):
    path.write_text(text := json.dumps(VERSION_1).replace(old, new))
    with pytest.raises(UserError, match=rf"orders\.json.*{message}.*or delete it"):
        opened(path)
    assert path.read_text() == text


def test_a_write_that_fails_leaves_the_old_orders_and_is_tried_again(path, opened, heard, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    file = opened(path)
    store(file, STORED)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="No space left"):
        patch.setattr(os, "fsync", full)
        store(file, ())
    assert json.loads(path.read_text()) == VERSION_1 and heard[-1] == OrdersStored(None)
    file.step(None)
    assert json.loads(path.read_text())["networks"] == [] and heard[-1] == OrdersStored(())


def test_a_second_controller_neither_reads_nor_writes_the_first_ones_file(path, opened, heard):
    first = opened(path)
    store(first, STORED)
    second = opened(path)
    assert heard[-1] == OrdersRead(())
    first.close()
    with pytest.raises(UserError, match="another controller uses it; set 'state_file'"):
        store(second, (NetworkOrders(Orders(paused=True)),))
    assert json.loads(path.read_text()) == VERSION_1


def test_a_link_is_followed_and_what_is_no_file_is_never_replaced(path, tmp_path, opened):
    (link := tmp_path / "link").symlink_to(path)
    store(opened(link), STORED)
    assert link.is_symlink() and path.is_file()
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(UserError, match="not a regular file"):
        store(opened(pipe), STORED)
    assert pipe.is_fifo()


def test_the_default_place(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("XDG_STATE_HOME", "/state")
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/hybridsdn:/var/lib/other")
    assert default_path(6653) == Path("/var/lib/hybridsdn/orders-6653.json")
    monkeypatch.delenv("STATE_DIRECTORY")
    assert default_path(6654) == Path("/state/hybridsdn/orders-6654.json")
    monkeypatch.delenv("XDG_STATE_HOME")
    assert default_path(6653) == Path("/home/someone/.local/state/hybridsdn/orders-6653.json")
