"""The questions that people ask, against enumeration, and what they get back."""

import base64
import csv
import itertools
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from folders import ONE, table

from torchsubmod.cli.answers.summary import choice_summary
from torchsubmod.cli.main import main

CONFIGS = Path(__file__).parents[2] / "configs"
RNG = np.random.default_rng(0)
SITES, HOMES, PEOPLE = RNG.uniform(40, 42, (7, 2)), RNG.uniform(40, 42, (12, 2)), RNG.integers(1, 99, 12)
TWO = 'constraints = [{ kind = "exactly", k = 2 }]'
TABLES = 'data.items = { file = "sites", id = "site" }', 'data.clients = { file = "homes", id = "home" }'


def kilometres(first, second):
    def on_sphere(degrees):
        north, east = np.radians(degrees).T
        return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]

    return 6371.0088 * np.arccos(on_sphere(first) @ on_sphere(second).T)


KM = kilometres(SITES, HOMES)
PAIRS_OF_SITES = [list(pair) for pair in itertools.combinations(range(7), 2)]


@pytest.fixture
def town(folder):
    pairs = RNG.permutation([f"s{i},h{j},{KM[i, j]},{PEOPLE[j]}" for i in range(7) for j in range(12)])
    folder.write(
        sites=" / ".join(["site,lat,lon", *(f"s{i},{lat},{lon}" for i, (lat, lon) in enumerate(SITES))]),
        homes=" / ".join(
            ["lon,people,home,lat", *(f"{lon},{PEOPLE[j]},h{j},{lat}" for j, (lat, lon) in enumerate(HOMES))]
        ),
        pairs=" / ".join(["site,home,km,people", *pairs]),
        grid=" / ".join(
            [
                "site," + ",".join(f"h{j}" for j in range(12)[::-1]),
                *(f"s{i}," + ",".join(map(str, KM[i, ::-1])) for i in range(7)),
            ]
        ),
    )
    return folder


WAYS = {
    "coordinates": (TABLES, 'features = ["lon", "lat"], metric = "haversine"'),
    "pairs": (['data.pairs = { file = "pairs", item = "site", element = "home" }'], 'distances = "km"'),
    "pairs and tables": ([*TABLES, 'data.pairs.file = "pairs"'], 'distances = "km"'),
    "grid": ([TABLES[0].replace("sites", "grid"), TABLES[1]], 'matrix = ["*"], distances = true'),
}


@pytest.mark.parametrize("way", WAYS)
def test_least_weighted_distance(way, town):
    data, keys = WAYS[way]
    run = town.run(*data, f'objectives = [{{ kind = "facility_location", weights = "people", {keys} }}]', TWO)
    best = min(PAIRS_OF_SITES, key=lambda pair: KM[pair].min(0) @ PEOPLE)
    cost = KM[best].min(0) @ PEOPLE
    assert (sorted(run["ids"]), run["status"]) == ([f"s{i}" for i in best], "optimal")
    assert run["cost"]["value"] == pytest.approx(cost)
    served = {row["client"]: (row["served_by"], float(row["distance"])) for row in table(run, "served.csv")}
    assert served == {f"h{j}": (f"s{best[KM[best, j].argmin()]}", pytest.approx(KM[best, j].min())) for j in range(12)}
    rises = {f"s{i}": pytest.approx(KM[other] @ PEOPLE - cost) for i, other in (best, best[::-1])}
    assert {row["id"]: float(row["contribution"]) for row in table(run, "chosen.csv")} == rises
    assert table(run, "uncovered.csv") == []


@pytest.mark.parametrize("way", WAYS)
def test_most_people_within_a_radius(way, town):
    data, keys = WAYS[way]
    run = town.run(*data, f'objectives = [{{ kind = "coverage", radius = 45, weights = "people", {keys} }}]', TWO)
    reached = (KM[[int(name[1:]) for name in run["ids"]]] <= 45).any(0)
    assert run["value"] == reached @ PEOPLE == max((KM[pair] <= 45).any(0) @ PEOPLE for pair in PAIRS_OF_SITES)
    assert 0 < reached.sum() < 12
    left = {row["client"]: float(row["weight"]) for row in table(run, "uncovered.csv")}
    assert left == {f"h{j}": PEOPLE[j] for j in np.flatnonzero(~reached)}
    assert sum(float(row["weight_served"]) for row in table(run, "chosen.csv")) == run["value"]
    assert (
        f"covers {reached.sum()} of 12 clients, with a weight of {reached @ PEOPLE} out of {PEOPLE.sum()}"
        in choice_summary(run)
    )


def test_clients_in_a_graph_take_the_shortest_path(folder):
    folder.write(roads="from,to,km / a,b,1 / b,c,0 / c,d,2 / a,d,9 / d,e,1")
    data = 'data.graph.file = "roads"'
    assert folder.run(data, 'objectives = [{ kind = "facility_location" }]', ONE)["cost"]["value"] == 6
    run = folder.run(data, 'objectives = [{ kind = "coverage", radius = 2 }]', ONE)
    assert run["value"] == 4


def test_a_client_that_nobody_can_serve(folder):
    folder.write(pairs="site,client,distance / a,x,1 / b,y,2 / b,z,2")
    assert folder.command(['data.pairs.file = "pairs"', 'objectives = [{ kind = "facility_location" }]', ONE]) == 0
    assert "leaves 1 of 3 clients unserved" in folder.out
    first = folder.out
    assert folder.command(['data.pairs.file = "pairs"', 'objectives = [{ kind = "facility_location" }]', ONE]) == 0
    assert folder.out == first


def example(command, name, tmp_path, capsys, *more):
    assert main([command, str(CONFIGS / f"{name}.toml"), "--json", "--output", str(tmp_path), *more]) == 0
    (run,) = json.loads(capsys.readouterr().out)["runs"]
    with (CONFIGS / "data" / {"team": "players.csv", "tests": "tests.csv"}[name]).open() as file:
        return run, list(csv.DictReader(file))


def test_the_team(tmp_path, capsys):
    run, players = example("solve", "team", tmp_path, capsys)
    teams = np.array(list(itertools.combinations(range(len(players)), 11)))
    points, prices = (
        np.array([int(re.sub(r"\D", "", row[key])) for row in players])[teams].sum(1) for key in ("points", "price")
    )
    roles = np.array([row["position"] for row in players])[teams]
    fits = (prices <= 75_000) & ((roles == "keeper").sum(1) == 1) & ((roles == "defender").sum(1) >= 3)
    assert (run["value"], run["status"]) == (points[fits].max(), "optimal")
    assert [row["price"] for row in table(run, "chosen.csv")] == [players[k]["price"] for k in run["indices"]]


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize("has_penalties", [False, True])
def test_the_fewest_tests(share, has_penalties, tmp_path, capsys):
    changes = "--set", f"cover.share={share}", *["--set", "cover.costs=seconds"] * has_penalties
    run, tests = example("cover", "tests", tmp_path, capsys, *changes)

    def reach(rows):
        return len({name for row in rows for name in row["calls"].split("|")})

    subsets = (rows for size in range(13) for rows in itertools.combinations(tests, size))
    costs = [
        sum(float(row["seconds"]) if has_penalties else 1 for row in rows)
        for rows in subsets
        if reach(rows) >= share * reach(tests)
    ]
    assert run["cost"]["value"] == pytest.approx(min(costs))
    assert run["cost"]["lower_bound"] <= run["cost"]["value"]
    assert len(table(run, "uncovered.csv")) == reach(tests) - run["value"]


def test_limits_that_clash_are_named_as_in_the_config(town):
    limits = 'constraints = [{ kind = "cardinality", k = 1 }, { kind = "fixed", include = ["s1", "s2"] }]'
    message = town.refusal(TABLES[0], 'objectives = [{ kind = "modular" }]', limits)
    assert "constraints.0 (cardinality) and constraints.1 (fixed)" in message


def test_what_cover_and_clients_cannot_do(town):
    places = 'objectives = [{ kind = "facility_location", features = ["lat", "lon"] }]'
    assert "with a radius" in town.refusal(*TABLES, places, command="cover")
    assert "only time_limit" in town.refusal(*TABLES, places, 'solver.name = "greedy"', command="cover")
    assert "only facility_location, coverage" in town.refusal(*TABLES, 'objectives = [{ kind = "modular" }]')


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_users_text_stays_text(folder):
    evil = ["<b>=A1", "=SUM(1)", "$x^$", "<script>{{ 1 }}", "東京\x1b"]
    rows = (f"{name},{k},-{k}.5,@{name},{name}" for k, name in enumerate(evil))
    folder.write(items=" / ".join(["index,x,y,<i>+note,=group", *rows]))
    run = folder.run(
        'data.items = { file = "items", id = 1 }',
        'objectives = [{ kind = "coverage", features = ["x", "y"], radius = 0 }]',
        'constraints = [{ kind = "partition", groups = "=group", capacities = { "=SUM(1)" = 0, "*" = 1 } }]',
    )
    page = Page(Path(run["folder"], "report.html"))
    assert not {"b", "i", "script"} & page.tags
    assert {"<b>=A1", "<script>{{ 1 }}", "<i>+note", "=SUM(1)", "東京\\x1b"} <= set(page.texts)
    (picture,) = page.addresses
    labels = set(
        ElementTree.fromstring(base64.b64decode(picture.removeprefix("data:image/svg+xml;base64,"))).itertext()
    )
    assert {"<b>=A1", "$x^$"} <= labels
    first = table(run, "chosen.csv")[0]
    assert list(first.items())[:7] == [
        ("id", "<b>=A1"),
        ("index", "0"),
        ("index (2)", "<b>=A1"),
        ("x", "0"),
        ("y", "-0.5"),
        ("<i>+note", "'@<b>=A1"),
        ("'=group", "<b>=A1"),
    ]
    assert table(run, "uncovered.csv") == [{"client": "'=SUM(1)", "weight": "1.0"}]


@pytest.mark.parametrize("command", ["solve", "balance"])
def test_a_sweep_is_compared(command, town):
    lines = (
        *TABLES,
        'objectives = [{ kind = "facility_location", features = ["lat", "lon"] }]',
        ONE,
        "balance.scales = [1]",
    )
    runs = town.runs(
        *lines,
        'sweep = { "constraints.0.k" = [1, 3], "objectives.0.metric" = ["haversine", "manhattan"] }',
        command=command,
    )
    saved = json.loads(town.out)["comparison"]
    rows = table({"folder": ""}, saved["table"])
    assert [(row["constraints.0.k"], row["folder"]) for row in rows] == [
        (str(run["sweep"]["constraints.0.k"]), Path(run["folder"]).name) for run in runs
    ]
    if command == "solve":
        assert [float(row["cost"]) for row in rows] == [run["cost"]["value"] for run in runs]
    assert Path(saved["plot"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "first_line", "shows_ratio"),
    [
        (
            {},
            "gives a value of 9. No choice within the limits is worth more than 10, so at most 10.00% is missing.",
            False,
        ),
        ({"upper_bound": 30, "gap": 0.7}, "at most 70.00% is missing.", True),
        ({"upper_bound": None, "gap": 1}, "Nothing is proved about how good that is.", True),
        ({"upper_bound": 9.000001, "gap": 1e-7}, "at most 0.01% is missing.", False),
        ({"cost": {"value": 4, "lower_bound": 3, "gap": 0.25}}, "gets below 3, so at most 25.00% can be saved.", False),
    ],
)
def test_the_summary_leads_with_what_is_proved(changes, first_line, shows_ratio):
    record = {"command": "solve", "status": "completed", "ids": ["a"], "items": 2, "constraints": []}
    summary = choice_summary(record | {"value": 9, "upper_bound": 10, "gap": 0.1, "guarantee": 0.5} | changes)
    assert summary.splitlines()[0].endswith(first_line)
    assert ("guarantee" in summary) == shows_ratio


def test_a_sweep_goes_on_past_what_is_impossible(town):
    lines = TABLES[0], 'objectives = [{ kind = "modular" }]', TWO, 'sweep = { "constraints.0.k" = [8, 2] }'
    assert town.command(lines, "--json") == 2
    rows = table({"folder": ""}, json.loads(town.out)["comparison"]["table"])
    assert {row["constraints.0.k"]: row["status"] for row in rows} == {"8": "infeasible", "2": "optimal"}


@pytest.mark.parametrize("metric", ["haversine", "rbf"])
def test_an_objective_that_keeps_only_its_features(metric, town):
    objective = f'kind = "facility_location", features = ["lat", "lon"], metric = "{metric}", weights = "people"'
    runs = [town.run(*TABLES, f"objectives = [{{ {objective}, dense = {own} }}]", ONE) for own in ("true", "false")]
    assert runs[0]["ids"] == runs[1]["ids"]
    assert "keeps only its features" in runs[1]["notes"][0]
    stored, sketched = ([float(list(row.values())[2]) for row in table(run, "served.csv")] for run in runs)
    assert sketched == pytest.approx(stored)


DEPOTS = (
    'data.items = { file = "d.csv", id = "depot" }',
    'objectives = [{ kind = "facility_location", features = ["x"], metric = "euclidean", opening_costs = "rent" }]',
)


def test_opening_costs_are_told_apart(folder):
    folder.write(**{"d.csv": "depot,x,rent / A,0,100 / B,10,100 / C,20,100"})
    run = folder.run(*DEPOTS)
    assert (run["ids"], run["cost"]["parts"]) == (["B"], {"opening": 100, "service": 20})
    assert [row["served_by"] for row in table(run, "served.csv")] == ["B"] * 3


def test_rules_that_clash_are_named_by_ids(folder):
    folder.write(**{"d.csv": "depot,x,rent,needs / A,0,1,B|D / B,10,1,C / C,20,1, / D,30,1,"})
    rules = '{ kind = "requires", column = "needs" }', '{ kind = "conflicts", pairs = [["A", "C"], ["B", "D"]] }'
    fixed = '{ kind = "fixed", include = ["B"] }, { kind = "conflicts", pairs = [["C", "B"]] }'
    refusal = folder.refusal(*DEPOTS, f"constraints = [{', '.join([*rules, fixed])}]")
    assert "'B' needs 'C'" in refusal
    assert "'B' conflicts with 'C'" in refusal
    assert "'A'" not in refusal


@pytest.mark.parametrize("source", ['features = ["x"]', 'matrix = "graph"'])
def test_the_worst_distance(source, folder):
    folder.write(**{"p.csv": "name,x / A,0 / B,1 / C,3 / D,9", "g.csv": "from,to,km / A,B,1 / B,C,2 / C,D,6"})
    data = 'data = { items = { file = "p.csv", id = "name" }, graph.file = "g.csv" }'
    lines = data, 'constraints = [{ kind = "cardinality", k = 2 }]'
    run = folder.run(*lines, f'objectives = [{{ kind = "centers", {source} }}]')
    assert (run["ids"], run["cost"]["value"], run["status"]) == (["B", "D"], 2, "optimal")
    assert [float(row["farthest_client"]) for row in table(run, "chosen.csv")] == [2, 0]
    assert [row["served_by"] for row in table(run, "served.csv")] == list("BBBD")
    assert folder.command([*lines, apart := f'objectives = [{{ kind = "spread", {source} }}]']) == 0
    assert "keeps every two at least 9 apart" in folder.out
    assert "kind 'exactly'" in folder.refusal(
        data, apart, 'constraints = [{ kind = "knapsack", costs = "x", budget = 4 }]'
    )
    assert "can't take a worst distance" in folder.refusal(*lines, apart, command="cover")


def test_a_worst_distance_that_is_infinite(folder):
    folder.write(**{"g.csv": "from,to,km / A,B,1 / C,D,6"})
    lines = (
        'data.graph.file = "g.csv"',
        'constraints = [{ kind = "exactly", k = 1 }]',
        'objectives = [{ kind = "centers" }]',
    )
    assert folder.command(lines) == 0
    assert "leaves 2 of 4 clients unserved. No choice within the limits serves all." in folder.out


def test_a_panel_is_drawn_with_the_fairest_chances(folder):
    folder.write(**{"v.csv": "name,age,chance / A,old,1 / B,old,1 / C,old,1 / D,young,1 / =E,young,1 / F,child,1"})
    quotas = '{ kind = "quotas", groups = "age", at_least = { old = 1, young = 1 } }'
    lines = 'data.items = { file = "v.csv", id = "name" }', f'constraints = [{{ kind = "exactly", k = 2 }}, {quotas}]'
    runs = folder.runs(*lines, f"seeds = {[*range(4)]}", command="draw")
    chances = {row["id"]: float(row["chance"]) for row in table(runs[0], "chances.csv")}
    assert chances == pytest.approx({**dict.fromkeys("ABC", 1 / 3), "D": 0.5, "'=E": 0.5, "F": 0})
    assert runs[0]["notes"] == ["No choice within the limits holds 'F'."]
    assert len({tuple(run["ids"]) for run in runs}) > 1
    for run in runs:
        seats = table(run, "panels.csv")
        assert seats == table(runs[0], "panels.csv")
        drawn = [row["id"] for row in seats if int(row["panel"]) == run["lottery"]["drawn"]]
        assert drawn == [row["id"] for row in table(run, "chosen.csv")]
    assert sum(float(row["probability"]) for row in seats if row["id"] == "A") == pytest.approx(1 / 3)
