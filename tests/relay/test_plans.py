"""Contact plans, public ones and as people save them."""

import io
import math

import farlink
import pytest
from farlink.relay.contact_plans import read_plan

from tests.support import reference

ION = "# a pass\n@ +10\na contact +0 +60 1 2 1000\na contact +100 +200 1 2 500 0.9\na range +0 +150 1 2 3\n"
CSV = "source,destination,start,end,rate,delay,type\n1,2,10,70,8000,3,x\n1,2,110,210,4000,3.0,x\n"


def schedule(content, nodes=None):
    plan = read_plan(io.BytesIO(content if isinstance(content, bytes) else content.encode()))
    return plan.schedule(plan.pair(nodes), 99)


def public(name, *pair):
    return read_plan(reference("live-link/plans") / name).schedule(pair, 99)


def test_asymmetric_ranges():
    for pair, delay in {("5", "9"): 5, ("9", "5"): 1, ("6", "5"): 20}.items():
        found = public("ion-asymmetric-range.ionrc", *pair)
        assert found.delay_at(0) == delay and found.contacts == [(0, 60 if "9" in pair else 3600, 131_072)]
    assert public("ion-asymmetric-range.ionrc", "9", "6").next_change(0) == 90


def test_origins_add_up():
    assert sum(map(len, read_plan(reference("live-link/plans/ion-cgr-test.ionrc")).contacts.values())) == 678
    down, up = public("ion-cgr-test.ionrc", "5", "2"), public("ion-cgr-test.ionrc", "2", "5")
    assert down.contacts[0] == (3600, 3900, 1_048_576) and up.contacts == [(*each[:2], 8192) for each in down.contacts]
    assert [down.range_at(each.start) for each in down.contacts] == [324] * 5 + [None] * 19


def test_the_mars_scenario():
    name = "ccsds-mars-actual-contacts.csv"
    assert sum(map(len, read_plan(reference("live-link/plans") / name).contacts.values())) == 758
    down, up = public(name, "mre1", "mgs1"), public(name, "mgs1", "mre1")
    assert [[each.value for each in way.contacts] for way in (down, up)] == [[4e6] * 47, [1e6] * 50]
    assert down.contacts[0][:2] == (0, 3015.578) and down.delay_at(0) == 1202.973
    assert public(name, "mr1c", "mrecc").next_change(0) == math.inf


@pytest.mark.parametrize(
    "content",
    [
        ION,
        ION.replace("\n", " # so\r\n").replace(" ", "\t").encode("utf-16"),
        "1 1 ''\ns\na contact -1 0 1 1 0\na contact +0 0 1 2 5\na plan 2 ltp/2\n" + ION,
        "@ 2026/01/01-23:59:00\na contact +10 2026/01/02-00:00:10 1 2 1000\na contact +110 +210 1 2 500\n"
        "a range +0 +150 1 2 3",
        CSV,
        CSV.partition("\n")[2],
        "Pass plan, week 1\nDraft,,,,,,\n"
        + CSV.replace("type\n", "type\n,,s,s,bit/s,s,\n")
        + "Total,,120,280,12000,6,",
        "\ufeffsep=;\r\n" + CSV.replace(",", ";").replace(".", ",") + ";;;;;;\n",
        CSV.replace(",", "\t"),
        '"delay (s)","to","from","start","end","rate"\n"3","2","1","10","70","8,000"\n3, 2, 1, 110, 210, 4E+03',
    ],
    ids=range(10),
)
def test_every_way_of_saving_gives_the_same_contacts(content):
    found = schedule(content, "1, 2")
    assert found.contacts == [(10, 70, 8000), (110, 210, 4000)] and found.delay_at(120) == 3


def test_a_range_serves_the_way_back_only_from_the_lower_node():
    plan = "a contact +0 +9 9 10 1\na contact +0 +9 10 9 1\na range +0 +9 {} 4"
    assert [schedule(plan.format(ends), way).delay_at(0) for ends in ("9 10", "10 9") for way in ("9,10", "10,9")] == [
        4,
        4,
        99,
        4,
    ]


@pytest.mark.parametrize(
    ("content", "nodes", "cause"),
    [
        (ION + "a contact +50 +70 1 2 9", None, "lines 3 and 6 overlap"),
        (ION + "a contact +50 +70 1 2", None, "line 6: it must be"),
        (ION + "a contact +500 +400 1 2 9", None, "line 6: it ends before"),
        (ION + "@ 2026/13/01-00:00:00", None, "line 6: 2026/13/01-00:00:00 is not a date"),
        (ION + "a contact +0 +9 2 3 9", None, "--nodes FROM,TO: 1,2, 2,3"),
        (ION, "1,7", "its links are 1,2"),
        (CSV + "1,2,300,400,fast,3,x", None, "line 4: rate must be"),
        ("hello", None, "holds no contact"),
        (b"\x89PNG\r\n\x1a\n\0\0", None, "holds no contact"),
    ],
    ids=range(9),
)
def test_a_wrong_plan_is_refused_with_its_cause(content, nodes, cause):
    with pytest.raises(farlink.InputError, match=cause):
        schedule(content, nodes)
