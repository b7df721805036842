"""Traffic as people save it. Paris sends 1,500 Mbit/s to Berlin, and Berlin 500 to Madrid."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import pickle
import re

import numpy as np
import openpyxl
import pytest

from hybridsdn.formats import traffic as traffic_module
from hybridsdn.formats.demands import flows
from hybridsdn.formats.rate_units import unit_rate
from hybridsdn.formats.topology import load_topology
from hybridsdn.formats.traffic import load_traffic
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Switch, cabled

CITIES = [Switch(name, n + 1) for n, name in enumerate(["Paris", "Berlin", "Madrid"])]
NETWORK = cabled("tri", CITIES, [(0, 1, 2.5e9, 1), (0, 2, 1e10, 2), (1, 2, 1e10, 2)])
FIRST = {(0, 1): 1500, (1, 2): 500}
SECOND = {(0, 1): 1400, (1, 2): 400}
ROWS = "Paris,Berlin,1500\nBerlin,Madrid,500\n"
LATER = "Paris,Berlin,1400\nBerlin,Madrid,400\n"
PLAIN = f"source,target,Mbps\n{ROWS}"


def two_times(heading, first, second):
    rows = [f"{time},{row}" for time, rows in ((first, ROWS), (second, LATER)) for row in rows.splitlines()]
    return "\n".join([f"{heading},source,target,Mbps", *rows])


@pytest.fixture
def load(tmp_path):
    def load(content, network=NETWORK, name="demands", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_traffic(tmp_path / name, network, **options)

    return load


def megabits(traffic):
    found = [{} for _ in traffic.rates]
    for matrix, rates in zip(found, traffic.rates, strict=True):
        for pair, rate in zip(zip(traffic.source.tolist(), traffic.target.tolist(), strict=True), rates, strict=True):
            if rate:
                matrix[pair] = round(matrix.get(pair, 0) + rate / 1e6, 6)
    return found


def said(traffic):
    return "\n".join([*traffic.notes, *(f"{unit.name} {unit.origin}" for unit in traffic.units)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"# unit: Mbit/s\nsource,target,demand\n{ROWS}", "Mbit/s from the comment on line 1"),
        (f"# source,target,Mbps\n{ROWS}", "Mbps from the heading"),
        ("# dst src Mbps\nBerlin Paris 1500\nMadrid Berlin 500", ""),
        ("#,source,target,Mbps\n1,Paris,Berlin,1500\n2,Berlin,Madrid,500", ""),
        (f"Traffic in Mbit/s on the 10 Gbps backbone,,\nsource,target,demand\n{ROWS}", "Mbit/s from the title"),
        (f"source,target,demand\n{ROWS}\nAll values in megabits per second", "from the title on line 5"),
        (f"source,target,demand\n,,(Mbit/s)\n{ROWS}", "from the title on line 2"),
        (f"From,1 March,To,7 March\nExported,2024,3\n{PLAIN}", "taken as titles"),
        (f"{PLAIN}Total,,2000\n", "left out: 'Total'"),
        (f"{PLAIN},,2000\n", "left out: 'a row with no switches'"),
        (f"{PLAIN}#Paris,Madrid,7\n", "taken as comments"),
        ("source,target,Mbps\nParis,Berlin,1500\nParis Total,,1500\nBerlin,Madrid,500\n,Paris,0", "row above"),
        ("demand id,source,target,Mbps\nD1,Paris,Berlin,1500\nD2,Berlin,Madrid,500", ""),
        (",source,target,Mbps\n0,Paris,Berlin,1000\n1,Paris,Berlin,500\n2,Berlin,Madrid,500", "sent at once"),
        ("src,dst,class,Mbps\nParis,Berlin,gold,1000\nParis,Berlin,bulk,500\nBerlin,Madrid,gold,500", "'class'"),
        ("src,dst,capacity (Gbps),rate_mbps\nParis,Berlin,10,1500\nBerlin,Madrid,10,500", "not used: 'capacity"),
        ("srcNode,dstNode,bytesPerSec\nParis,Berlin,187500000\nBerlin,Madrid,62500000", ""),
        ("src,dst,GB/h\nParis,Berlin,675\nBerlin,Madrid,225", "GB/h"),
        ("source,target,demand\nParis,Berlin,1.5G\nBerlin,Madrid,500M", "from the cells"),
        (f"Von,Nach,Durchsatz [Mbit/s]\n{ROWS}", ""),
        (f"A-end,Z-end,Mbps\n{ROWS}", "'A-end' is taken as the source"),
        ("pair,Mbps\nParis->Berlin,1500\nBerlin - Madrid,500", ""),
        ("source target demand (Mbit/s)\nParis Berlin 1500\nBerlin Madrid 500", "from the heading"),
        ("| src | dst | Mbps |\n|---|---|---|\n| Paris | Berlin | 1500 |\n| Berlin | Madrid | 500 |", ""),
        ("src\tdst\tMbps\nParis\tBerlin\t1.500\nBerlin\tMadrid\t500,0", ""),
        ("src,dst,Mbps\n1,2,1500\n2,3,500", "'1' is Paris"),
        ("src,dst,Gbps\nParis,Berlin,1.500\nBerlin,Madrid,0.500", ""),
        (
            "Sum of Mbps,Column Labels,,\nRow Labels,Berlin,Madrid,Grand Total\n"
            "Berlin,,500,500\nParis,1500,,1500\nGrand Total,1500,500,2000",
            "'Grand Total'",
        ),
        (",Mbps,Mbps,Mbps\ntarget,Berlin,Madrid,All\nsource,,,\nBerlin,,500,500\nParis,1500,,1500\nAll,1,5,2", "All"),
        ("# Mbit/s\ntarget,Berlin,Paris\nBerlin,,1500\nMadrid,500,", "rows are targets"),
        ("to \\ from (Mbps),Berlin,Paris\nBerlin,x,1500\nMadrid,500,n/a", "2 cells with no number"),
        ("Mbps,Berlin,Madrid,Remark\nParis,1500,,new\nBerlin,,500,", "not used: 'Remark'"),
        ("src,dst,Mbps,round trip\nParis,Berlin,1500,12\nBerlin,Madrid,500,31", "not used: 'round trip'"),
        ("Mbps,,From,\n,,Berlin,Paris\nTo,Berlin,,1500\n,Madrid,500,", "rows are targets"),
        ("Rows are destinations\nMbps,Berlin,Paris\nBerlin,,1500\nMadrid,500,", "rows are targets"),
        ("src,dst,Mbps,remark\nParis,Berlin,1000,video\nParis,Berlin,500,mail\nBerlin,Madrid,500,", "sent at once"),
        ("Paris Berlin 1500 Mbps\nBerlin Madrid 0.5 Gbps", "assumed source, target, demand, unit"),
        ("# Mbps\n1,2,1500\n2,3,500\n3,1,0", "assumed source, target, demand"),
        ("# Mbps\n1,2,3\n0,1500,0\n0,0,500\n0,0,0", "counts the columns"),
        ("# Mbit/s\nMadrid,Berlin,Paris\n0,0,0\n500,0,0\n0,1500,0", ""),
        ("# Mbit/s\n,0,1,2\n0,0,1500,0\n1,0,0,500\n2,0,0,0", "'0' is Paris"),
        ("# Mbit/s\n0,1,2\n0,1500,0\n0,0,500\n0,0,0", "counts the columns"),
        ("Paris->Berlin (Gbps),Berlin->Madrid (Mbps)\n1.5,500", ""),
        ('[{"src": "Paris", "dst": "Berlin", "mbps": 1500}, {"src": "Berlin", "dst": "Madrid", "mbps": 500}]', ""),
        ('{"src": "Paris", "dst": "Berlin", "mbps": 1500}\n{"src": "Berlin", "dst": "Madrid", "mbps": 500}', ""),
        ('{"unit": "Gbps", "demands": {"Paris": {"Berlin": 1.5}, "Berlin": {"Madrid": 0.5}}}', ""),
        ("[[0, 1.5e9, 0], [0, 0, 5e8], [0, 0, 0]]", "in the order 'Paris', 'Berlin', 'Madrid'"),
    ],
)
def test_one_matrix(load, text, words):
    traffic = load(text)
    assert megabits(traffic) == [FIRST] and words in said(traffic)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (two_times("hour", 0, 1), ""),
        (two_times("scenario", "peak", "average"), ""),
        (two_times("id", 1, 2), "'id' is taken as the time"),
        (two_times("uur", 7, 7.5) + "\n9,Paris,Berlin,0\n9,Berlin,Madrid,0", "'uur' is taken as the time"),
        (two_times("ts", 1709287200, 1709287500), ""),
        (two_times("bucket", 0, 5), "'bucket' is taken as the time"),
        (two_times("when", "Mon", "Tue"), "'when' is taken as the time"),
        (two_times("", "2024-03-01 10:00", "2024-03-01 10:05"), ""),
        (two_times("date,klokke", "1.3.2024,9", "1.3.2024,10"), "'klokke' is taken as the time"),
        (two_times("time", "10:00", "10:05") + "\nTotal,Paris,Berlin,2900", "left out: 'Total'"),
        (
            "id,n,src,dst,Mbps\na,1,Paris,Berlin,1500\nb,1,Berlin,Madrid,500\nc,2,Paris,Berlin,1400\nd,2,Berlin,Madrid,400",
            "'n' is taken as the time",
        ),
        (
            "time,src,dst,Mbps\n1,Paris,Berlin,1500\n,Berlin,Madrid,500\n2,Paris,Berlin,1400\n,Berlin,Madrid,400",
            "above",
        ),
        (f"{PLAIN}source,target,Mbps\n{LATER}", "2 blocks"),
        (f"source,target,Mbps\nMonday\n{ROWS}Tuesday\n{LATER}", "2 blocks"),
        (f"{PLAIN}\n{LATER}", "2 blocks"),
        ("# Mbps\nsrc,dst,10:00,10:05,Total\nParis,Berlin,1500,1400,2900\nBerlin,Madrid,500,400,900", "as times"),
        ("time (Mbps),Paris->Berlin,Berlin->Madrid\n10:00,1500,500\n10:05,1400,400", ""),
        (
            "# Mbps\nday,Paris_Berlin,Berlin_Madrid,total,note\n1,1500,500,2000,\n2,1400,400,1800,x\nMean,1,2,3,",
            "'note'",
        ),
        ("# Mbps\nsource,Paris,Berlin\ntarget,Berlin,Madrid\ntime,,\n10:00,1500,500\n10:05,1400,400", ""),
        ("# Mbps\n0,1,2,3,4,5,6,7,8\n0,1500,0,0,0,500,0,0,0\n0,1400,0,0,0,400,0,0,0", "counts the columns"),
        ("# Mbps\n,0,1,2,3,4,5,6,7,8\n0,0,1500,0,0,0,500,0,0,0\n1,0,1400,0,0,0,400,0,0,0", "counts the columns"),
        ("# Mbps\n2024-03-01 10:00 0 1500 0 0 0 500 0 0 0\n2024-03-01 10:05 0 1400 0 0 0 400 0 0 0", ""),
        ("# Mbps\n9:00,Berlin,Madrid\nParis,1500,\nBerlin,,500\n9:05,Berlin,Madrid\nBerlin,,400\nParis,1400,", ""),
    ],
)
def test_a_series_is_never_added_up(load, text, words):
    traffic = load(text)
    assert list(filter(None, megabits(traffic))) == [FIRST, SECOND] and words in said(traffic)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (two_times("colour", "red", "blue"), "differ in 'colour' ('blue', 'red')"),
        ("id,shift,src,dst,Mbps\n1,early,Paris,Berlin,1\n2,late,Paris,Berlin,2", "differ in 'shift'"),
        (f"{PLAIN}source,target,Gbps\n{ROWS}", ":4: this heading differs"),
        (f"{PLAIN}target,source,Mbps\n{ROWS}", ":4: this heading differs"),
        ("Mbps,Paris,Berlin\nParis,0,1\nGbps,Paris,Berlin\nParis,0,1", ":3: this heading differs"),
        (",Paris,Berlin\nParis,0,1\n,Berlin,Paris\nBerlin,0,1", ":3: this heading differs"),
        ("t,Paris>Berlin\n1,2\nt,Berlin>Paris\n2,3", ":3: this heading differs"),
        (f"{PLAIN}Rome,Milan,n/a", "no switch 'Rome'"),
        (two_times("class", "gold", "total"), "would count twice"),
        ("src\tdst\tMbps\nParis\tBerlin\t1.500\nBerlin\tMadrid\t12.250\nMadrid\tParis\t800", "could be 1500 or 1.5000"),
        ("src,dst,in (Mbps),out (Mbps)\nParis,Berlin,1,2", "name it with --column"),
        (f"src,dst,capacity (Mbps)\n{ROWS}", "expected one demand column"),
        (f"src,dst,volume (GB)\n{ROWS}", "not a plain rate"),
        (f"src,dst,load (%)\n{ROWS}", "not a plain rate"),
        (f"src,dst,rate (pps)\n{ROWS}", "not a plain rate"),
        (f"src,dst,traffic (Gbit/month)\n{ROWS}", "not a plain rate"),
        (f"src,dst,traffic (100 Mbps)\n{ROWS}", "not a plain rate"),
        (f"In Mbit/s\n# kbps\nsrc,dst,rate\n{ROWS}", "say which with --unit"),
        (f'src,dst,rate,remark\nParis,Berlin,1,"open\n{ROWS}', ":2: a quote that opens here"),
        (f"{PLAIN}Paris;Madrid;7", ":4: expected 3 values"),
        ("src,dst,rate\nParis,Berlin,15 00", "is not a rate"),
        ("time,Paris->Berlin,Berlin->Madird\n1,2,3", "did you mean 'Madrid'"),
        ("time,Paris-Berlin,Berlin-Madird\n1,2,3", "'Berlin-Madird' is not two switches"),
        ("time,Paris->Berlin,Berlin<->Madrid\n1,2,3", "both directions"),
        ("time,Paris->Berlin\n1,2\n2,3\n,5", ":4: this row has no time"),
        (",Pariss,Berlin,Madrid\nParis,0,7,0", "did you mean 'Paris'"),
        ("0,10,0,0,0,20,5,0,0,35", "looks like a total"),
        ("Dear colleague,\nthe figures follow.", "unknown format"),
        ('<?xml version="1.0"?><report/>', "unknown format"),
        (b"\x00\x01\x02\xff" * 9, "unknown format"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as .xlsx or CSV"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04 xl/workbook.xml", "cannot read the workbook"),
    ],
)
def test_what_could_be_misread_is_refused(load, text, message):
    with pytest.raises(UserError, match="demands.*" + re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (f"Busy hour on the 10 Gbps backbone,,\nsource,target,demand\n{ROWS}", {"unit": "Mbit"}, "Mbit from --unit"),
        (f"Traffic in Gbps\nsource,target,demand\n{ROWS}", {"unit": "Mbit"}, "--unit is used, and not Gbps"),
        ("src,dst,volume (GB)\nParis,Berlin,675\nBerlin,Madrid,225", {"unit": "GB/h"}, "not a plain rate"),
        ("src;dst;Mbps\nParis;Berlin;1.500\nBerlin;Madrid;500", {"decimal": "comma"}, ""),
        ("src,dst,in (Mbps),out (Mbps)\nParis,Berlin,1,1500\nBerlin,Madrid,2,500", {"column": "out"}, "'in (Mbps)'"),
        ("0 0 0 500 0 0 0 1500 0", {"unit": "Mbit", "order": ["Madrid", "Berlin", "Paris"]}, ""),
    ],
)
def test_the_user_settles_it(load, text, options, words):
    traffic = load(text, **options)
    assert megabits(traffic) == [FIRST] and words in said(traffic)


def test_a_speed_in_a_title_is_no_unit(load):
    traffic = load(f"Busy hour on the 10 Gbps core,,\nsource,target,demand\n{ROWS}")
    assert traffic.rates.tolist() == [[1500, 500]] and "bit/s assumed" in said(traffic)


def test_three_decimals_with_no_sign_of_grouping_are_read_with_a_note(load):
    traffic = load("src\tdst\tMbps\nParis\tBerlin\t1.512\nBerlin\tMadrid\t8")
    assert megabits(traffic) == [{(0, 1): 1.512, (1, 2): 8}] and "if it means 1512" in said(traffic)


def test_a_late_cell_settles_the_early_ones(load):
    traffic = load("src;dst;bps\n" + "Paris;Berlin;1.500\n" * 20_001 + "Berlin;Madrid;2,5")
    assert (traffic.rates[0, 0], traffic.rates[0, -1]) == (1500, 2.5)


@pytest.mark.parametrize(
    ("text", "rate"),
    [("Mbps", 1e6), ("MBPS", 1e6), ("MBps", 8e6), ("Mb/s", 1e6), ("KiB/s", 8192), ("B/5min", 8 / 300), ("MB", None)],
)
def test_units(text, rate):
    assert unit_rate(text) == rate


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed(load, pack):
    assert megabits(load(pack(PLAIN.encode("utf-16")))) == [FIRST]


def test_a_small_file_that_unpacks_past_the_limit_is_refused(load, monkeypatch):
    monkeypatch.setattr(traffic_module, "MAX_BYTES", 2**20)
    with pytest.raises(UserError, match="limit of 1 MiB once unpacked"):
        load(gzip.compress(bytes(3 * 2**20)))


def test_windows_1252(load):
    traffic = load("Source;Destination;Débit (Mbit/s)\r\nParis;Berlin;1\xa0500,5\r\n".encode("cp1252"))
    assert megabits(traffic) == [{(0, 1): 1500.5}] and "Windows-1252" in said(traffic)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(("protocol", "name"), [(0, "tm.pkl"), (4, "tm.csv")])
def test_a_pickle_is_never_loaded(load, tmp_path, protocol, name):
    with pytest.raises(UserError, match=r"pickle.*numpy\.save"):
        load(gzip.compress(pickle.dumps(Trap(tmp_path / "ran"), protocol)), name=name)
    with pytest.raises(UserError, match=r"pickle.*write_graphml"):
        load_topology(tmp_path / name)
    np.save(file := io.BytesIO(), np.array([Trap(tmp_path / "ran")]))
    with pytest.raises(UserError, match="pickle is never loaded"):
        load(file.getvalue())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_numpy(load, save):
    save(file := io.BytesIO(), [[[0, rate + 1000, 0], [0, 0, rate], [0, 0, 0]] for rate in (500, 400)])
    assert megabits(load(file.getvalue(), unit="Mbit")) == [FIRST, SECOND]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook(load):
    ten = datetime.datetime(2024, 3, 1, 10)
    heading = [None, "when", "source", "target", "Gbps"]
    monday = [["Report"], heading, [None, ten, "Paris", "Berlin", 1.5], [None, ten, "Berlin", "Madrid", 0.5]]
    tuesday = [["Mbps", "Berlin", "Madrid", "Total"], ["Paris", 1400, None, "=B2+C2"], ["Berlin", None, 400, "=B3+C3"]]
    data = workbook(About=[["Made by the NOC"]], Monday=monday, Tuesday=tuesday)
    traffic = load(data)
    assert megabits(traffic) == [FIRST, SECOND] and "no traffic, left out: 'About'" in said(traffic)
    assert megabits(load(data, sheet="tuesday")) == [SECOND]
    assert load(workbook(One=[["src", "dst", "bps"], ["Paris", "Berlin", 1.125]])).rates.tolist() == [[1.125]]
    with pytest.raises(UserError, match="could be 1500"):
        load(workbook(One=[["src", "dst", "bps"], ["Paris", "Berlin", "1.500"]]))
    with pytest.raises(UserError, match="a formula with no saved result"):
        load(workbook(One=[["Mbps", "Berlin", "Madrid"], ["Paris", "=2*700", 1]]))


def test_a_folder_or_several_files_are_one_series(tmp_path):
    (tmp_path / "tm10.csv").write_text("src,dst,Mbps\nBerlin,Madrid,400\nParis,Berlin,1400")
    (tmp_path / "tm9.csv.gz").write_bytes(gzip.compress(PLAIN.encode(), mtime=0))
    (tmp_path / "README").write_text("Five-minute matrices.")
    traffic = load_traffic(tmp_path, NETWORK)
    assert megabits(traffic) == [FIRST, SECOND] and traffic.times == ["tm9.csv.gz", "tm10.csv"]
    assert "left out: 'README'" in said(traffic)
    assert megabits(load_traffic([tmp_path / "tm10.csv", tmp_path / "tm9.csv.gz"], NETWORK)) == [SECOND, FIRST]
    (tmp_path / "tm11.csv").write_text("src,dst,Mbps\nBerlin,Rome,400")
    with pytest.raises(UserError, match=r"tm11\.csv:2: tri has no switch 'Rome'"):
        load_traffic(tmp_path, NETWORK)


@pytest.mark.parametrize("text", ["0 50 0 0 0 0 0 0 0", "DEMANDS 1\nlabel src dest bw\nd 0 1 50"])
def test_a_matrix_goes_by_the_switches_numbers(load, tmp_path, text):
    nodes = [{"id": number} for number in (0, 2, 1)]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 1}]}))
    network = load_topology(tmp_path / "net.json")
    assert [network.switches[target].name for target in load(text, network).target] == ["1"]


def test_gravity_and_topohub_demands_scale_to_a_load():
    traffic = load_traffic("gravity", NETWORK, load=0.6)
    assert megabits(traffic)[0] == pytest.approx(
        {(0, 1): 1500, (1, 0): 1500} | dict.fromkeys([(0, 2), (2, 0), (1, 2), (2, 1)], 2400)
    )
    polska = load_topology("sndlib/polska")
    own = load_traffic("sndlib/polska", polska)
    assert (own.names[0], own.rates[0, 0], len(own.names)) == ("Gdansk>Bydgoszcz", 195e6, 66)
    assert np.ptp(load_traffic("sndlib/polska", polska, load=0.5).rates / own.rates) < 1e-12
    with pytest.raises(UserError, match="lists no demands; 'gravity'"):
        load_traffic("topozoo/Abilene", load_topology("topozoo/Abilene"))


def test_names_made_on_demand_are_the_same_names(load, monkeypatch):
    text = f"{PLAIN}{ROWS}Paris,Madrid,1"
    eager = load(text).names
    monkeypatch.setattr(flows, "_FEW_NAMES", 0)
    assert load("flow,src,dst,bps\né,Paris,Berlin,1\nb,Paris,Berlin,1").names[:] == ["é", "b"]
    assert list(load(text).names) == eager == [*eager[:2], "Paris>Berlin#2", "Berlin>Madrid#2", "Paris>Madrid"]
