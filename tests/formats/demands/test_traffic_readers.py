"""The same traffic in every format: a to c at 2 Mbit/s, and c to b at 0.5."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network, Switch
from tests.formats.networks.test_network_readers import SNDLIB, SNDLIB_XML

NETWORK = Network("net", tuple(Switch(name, n + 1, number=str(n)) for n, name in enumerate("abc")), ())
MATRIX = {(0, 2): 2e6, (2, 1): 5e5}
FILES = [
    "DEMANDS 2\nlabel src dest bw\nd0 0 2 2000\nd1 2 1 500\n",
    "# made by hand\nDEMANDS 2\n\nlabel src dest bw\nd0\t0\t2\t2e3\n\nd1 2 1 500",
    SNDLIB,
    SNDLIB_XML,
    "source,target,demand\na,c,2000000\nc,b,5e5\n",
    "Weekly export\n\nFrom;To;Rate (Mbit/s);Remark\n A ;C;2,0;\n;;;\nc;b;0,5;new\n",
    'sep=,\n"dst","src","kbps"\n"c","a","2,000.0"\n"b","c","500"\n',
    "src\tdst\trate\tunit\n0\t2\t2\tMbit/s\n2\t1\t62.5\tkB/s\n",
    "src dst bw\na c 2Mbit\nc b 500kbps\n",
    "src;dst;bw\na;c;2.000.000\nc;b;500.000\n",
    "src_port,src,dst,rate\n80,a,c,2 000 000\n81,c,b,500 000\n",
    "a,c,2e6\nc,b,5e5\n",
    ",a,b,c\na,0,0,2e6\nb,,,\nc,0,5e5,-\n",
    "Mbit/s;c;b\nc;0;0,5\na;2;0\n",
    "a b c\na 0 0 2e6\nb 0 0 0\nc 0 5e5 0\n",
    ",0,1,2\n0,0,0,2e6\n1,0,0,0\n2,0,5e5,0\n",
    "0,0,2e6\n0,0,0\n0,5e5,0\n",
    "0 0 2e6 0 0 0 0 5e5 0\n",
    "2004-03-01T00:00,0,0,2e6,0,0,0,0,5e5,0\n",
]
SERIES = [
    "time,src,dst,rate\n09:00,a,c,2e6\n09:00,c,b,5e5\n09:05,a,c,7\n",
    "id,date,time,src,dst,rate\n1,x,1,a,c,2e6\n2,y,1,a,c,7\n3,x,1,c,b,5e5\n",
    "1,a,c,2e6\n1,c,b,5e5\n2,a,c,7\n",
    "time,source,b,c\n1,a,0,2e6\n,c,5e5,0\n2,a,0,7\n",
    ",b,c\na,0,2e6\nc,5e5,0\n\n,b,c\na,0,7\nc,0,0\n",
    "0 0 2e6 0 0 0 0 5e5 0\n0 0 7 0 0 0 0 0 0\n",
]


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", unit=None):
        (tmp_path / "demands").write_bytes(text.encode(encoding))
        return load_traffic(tmp_path / "demands", NETWORK, unit)

    return load


def matrices(traffic):
    pairs = list(zip(traffic.source.tolist(), traffic.target.tolist(), strict=True))
    return [{pair: rate for pair, rate in zip(pairs, row, strict=True) if rate} for row in traffic.rates]


@pytest.mark.parametrize("text", FILES, ids=range(len(FILES)))
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_one_matrix(load, text, encoding, newline):
    assert matrices(load(text.replace("\n", newline), encoding)) == [MATRIX]


@pytest.mark.parametrize("text", SERIES, ids=range(len(SERIES)))
def test_a_series(load, text):
    assert matrices(load(text)) == [MATRIX, {(0, 2): 7}]


def test_each_row_is_a_flow_with_a_name_of_its_own(load):
    assert load("src,dst,rate\na,c,1\na,c,2\nb,b,3").names == ["a>c", "a>c#2", "b>b"]
    traffic = load("DEMANDS 3\nlabel src dest bw\nd 0 2 1\nd 0 2 2\ne 1 1 3")
    assert (traffic.names, traffic.rates.tolist()) == (["d", "d#2", "e"], [[1e3, 2e3, 3e3]])
    assert "1 repeated flow name" in traffic.notes[1] and "1 demand from a switch to itself" in traffic.notes[2]


def test_the_files_unit_wins_over_the_users_which_wins_over_the_usual(load):
    assert load("src,dst,rate\na,c,3", unit="kbit").rates.tolist() == [[3e3]]
    assert "assumed bit/s" in load("src,dst,rate\na,c,3").notes[0]
    stated = load("src,dst,Mbps\na,c,3", unit="kbit")
    assert (stated.rates.tolist(), stated.notes) == ([[3e6]], ("the file states its unit, so --unit is not used",))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,rate\na,c,1\na,cc,1", ":3: net has no switch 'cc'; did you mean 'c'?"),
        ("src,dst,rate\na,c,-1", ":2: the demand '-1' is not a rate"),
        ("src,dst,rate\na,c,nan", ":2: the demand 'nan' is not a rate"),
        ("src,dst,rate\na,c,\nb,c,1", ":2: the demand '' is not a rate"),
        ("src,dst,rate\na,c,5 MB", ":2: the demand '5 MB' is not a rate"),
        ("src,dst,rate\na,c,1,5", ":2: expected 3 values, found 4"),
        ("src;dst;rate\na;c;1,500", ":2: '1,500' could be 1500 or 1.5000"),
        ("src;dst;rate\na;c;7\nb;c;2.500", ":3: '2.500' could be 2500 or 2.5000"),
        ("src;dst;rate\na;c;1,5\nb;c;2.25", ":3: '2.25' does not write its decimals"),
        ("src,dst,rate\na,c,1Mbit\nb,c,2", ":3: the demand '2' has no unit"),
        ("src,dst,price\na,c,1", ":1: expected one demand column"),
        ("src,dst,rate", ":1: no demands follow"),
        (",a,b,d\na,0,1,2", ":1: net has no switch 'd'"),
        (",a,b\na,0,1\nb,1,0\nb,1,0", ":4: 'b' already has a row"),
        ("0 1 2 3 4 5 6 7", ":1: 8 values on a line; net has 3 switches, so expected 9"),
        ("0 1 2 3 4 5 6 7 8\n0 1 2", ":2: expected 9 values, found 3"),
        ("0 1 2 3 x 5 6 7 8\n0 1 2 3 4 5 6 7 8", ":1: 'x' is neither a number nor a switch"),
        ("DEMANDS 2\nlabel src dest bw\nd 0 2 1", ":1: DEMANDS says 2 rows, and there are 1"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 3 1", ":3: '3' is not a switch; the network has 0 to 2"),
        ("NODES 1\nlabel x y\na 0 0", "give the network first"),
        ("", "no traffic found"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(load, text, message):
    with pytest.raises(UserError, match="demands.*" + re.escape(message)):
        load(text)


@pytest.mark.parametrize("text", FILES + SERIES, ids=range(len(FILES + SERIES)))
@given(at=st.integers(0, 900), cut=st.integers(0, 6), put=st.text('0 1-.,;\n"ac', max_size=3))
def test_a_damaged_file_gives_traffic_or_a_message(tmp_path_factory, text, at, cut, put):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text[: at % len(text)] + put + text[at % len(text) + cut :])
    try:
        traffic = load_traffic(path, NETWORK)
        assert (traffic.rates >= 0).all() and traffic.rates.shape[1] == len(traffic.names)
    except UserError as error:
        assert str(error).startswith(str(path))
