"""The second questions from a config, and the reports that answer them."""

import itertools
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from folders import table

import torchsubmod as ts
from torchsubmod.cli import solving
from torchsubmod.cli.answers.words import rounded

RNG = np.random.default_rng(3)
PLACES, SHOPS, LOADS = RNG.integers(0, 99, (7, 2)), RNG.integers(0, 99, (15, 2)), RNG.integers(1, 30, 15)
RENTS, PRESENT = RNG.integers(5, 20, 7) * 100, (0, 1, 2, 3)
KM = np.linalg.norm(PLACES[:, None] - SHOPS, axis=2)
DATA = 'data.items = { file = "depots", id = "depot" }', 'data.clients = { file = "shops", id = "shop" }'
SERVICE = 'kind = "facility_location", features = ["x", "y"], metric = "euclidean", weights = "load"'
COSTS = *DATA, f'objectives = [{{ {SERVICE}, opening_costs = "rent" }}]'
WORDS = 'report = { title = "<b>Rent", items = "<i>depots", unit = "$", distance_unit = "<u>km" }'
CHOICES = [own for size in range(1, 8) for own in itertools.combinations(range(7), size)]

pytestmark = pytest.mark.usefixtures("no_pixels")


def cost(choice):
    return RENTS[list(choice)].sum() + KM[list(choice)].min(0) @ LOADS


def names(choice):
    return [f"d{own}" for own in sorted(choice)]


def rows_of(path):
    """The report's text, with each row of a table as a line."""
    html = Path(path).read_text("utf-8").split("</style>")[1]
    assert not re.search("<[biu]>", html)
    return re.sub("<.*?>", "", re.sub("</t[dh]>", "|", html)).replace("&lt;", "<").replace("&gt;", ">").splitlines()


@pytest.fixture
def firm(folder):
    depots = (f"d{k},{x},{y},{RENTS[k]},{'yes' * (k in PRESENT)}" for k, (x, y) in enumerate(PLACES))
    shops = (f"s{k},{x},{y},{LOADS[k]}" for k, (x, y) in enumerate(SHOPS))
    folder.write(depots=" / ".join(["depot,x,y,rent,open", *depots]), shops=" / ".join(["shop,x,y,load", *shops]))
    return folder


def test_the_report_says_what_to_change_and_what_that_saves(firm):
    run = firm.run(*COSTS, WORDS, "what_if = { start = { open = true }, max_changes = 1, alternatives = 2 }")
    best, *others = sorted((own for own in CHOICES if len({*own} ^ {*PRESENT}) <= 1), key=cost)[:3]
    assert [own["ids"] for own in (run, *run["alternatives"])] == [names(own) for own in (best, *others)]
    (changed,), saving = {*best} ^ {*PRESENT}, cost(PRESENT) - cost(best)
    lines = [line.strip() for line in rows_of(Path(run["folder"], "report.html"))]
    verb = "Close" if changed in PRESENT else "Open"
    assert (
        f"{verb} d{changed}. That saves ${saving:,.0f} ({saving / cost(PRESENT):.1%}) against the present choice."
        in lines
    )
    assert f"Total cost|${cost(PRESENT):,.0f}|${cost(best):,.0f}|-${saving:,.0f}|" in lines
    assert "Changes to the present choice|1|at most 1|binding|" in lines
    assert "<b>Rent" in lines
    for figures, choice in (run["figures"], best), (run["present"]["figures"], PRESENT):
        nearest = KM[list(choice)].min(0)
        assert figures["services"][0]["mean_distance"] == pytest.approx(np.average(nearest, weights=LOADS))
        assert figures["services"][0]["worst_distance"] == pytest.approx(nearest.max())
        assert figures["opening"] == figures["totals"]["rent"] == RENTS[list(choice)].sum()
    for element, row in enumerate(table(run, "explanation.csv")):
        assert float(row["cost_change"]) == pytest.approx(cost({*best} ^ {element}) - cost(best))
        assert (row["blocked_by"] == "") == (element == changed)


@pytest.mark.parametrize(("slack", "verdict"), [(-1, "binding"), (1, "has room")])
def test_a_budget_binds_if_it_forbids_an_improvement(slack, verdict, firm):
    budget = RENTS[list(min(CHOICES, key=cost))].sum() + slack
    run = firm.run(*COSTS, f'constraints = [{{ kind = "knapsack", costs = "rent", budget = {budget} }}]')
    (line,) = (line for line in rows_of(Path(run["folder"], "report.html")) if "Total rent|" in line)
    assert line.endswith(f"|at most {budget:,}|{verdict}|")


@pytest.mark.parametrize(
    ("lines", "command", "words"),
    [
        (
            [*COSTS, 'constraints = [{ kind = "exactly", k = 2 }]'],
            "solve",
            "does not meet the limit on the number of items",
        ),
        ([*COSTS, 'solver.name = "greedy"'], "solve", "the present choice."),
        (
            [*DATA, 'objectives = [{ kind = "coverage", features = ["x", "y"], radius = 35 }]'],
            "cover",
            "misses the target",
        ),
        (
            [
                *DATA,
                'objectives = [{ kind = "centers", features = ["x", "y"] }]',
                'constraints = [{ kind = "exactly", k = 3 }]',
            ],
            "solve",
            "lowers the worst distance",
        ),
    ],
)
def test_every_question_is_compared_with_the_present_choice(lines, command, words, firm):
    run = firm.run(*lines, 'what_if.start = ["d0", "d1", "d2"]', command=command)
    assert words in " ".join(rows_of(Path(run["folder"], "report.html")))
    assert run["present"]["leaves"] == [own for own in ("d0", "d1", "d2") if own not in run["ids"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("what_if.max_changes = 1", "needs the present choice"),
        ('what_if.start = ["d9"]', "no item 'd9'"),
        ('what_if.start = { open = "maybe" }', "maybe"),
        ('what_if.alternatives = 1\nsolver.name = "greedy"', "needs the solver 'maximize'"),
        ('what_if = { start = [], max_changes = 1 }\nconstraints = [{ kind = "exactly", k = 2 }]', "max_changes=1"),
    ],
)
def test_mistakes(line, message, firm):
    assert firm.command([*COSTS, line]) == 2
    assert message in firm.err


def test_a_sweep_goes_from_tight_to_loose_and_starts_from_its_neighbour(firm, monkeypatch):
    starts, maximize = [], solving.maximize
    monkeypatch.setattr(
        solving, "maximize", lambda f, c, **own: (starts.append(own["start"]), maximize(f, c, **own))[1]
    )
    limit = 'constraints = [{ kind = "cardinality", k = 1 }]'
    runs = firm.runs(
        *DATA,
        f"objectives = [{{ {SERVICE} }}]",
        limit,
        WORDS,
        "seeds = [0, 1]",
        'sweep = { "constraints.0.k" = [4, 1, 2] }',
    )
    assert [len(run["ids"]) for run in runs] == [4, 4, 1, 1, 2, 2]
    assert [None if own is None else own.sum() for own in starts] == [None, None, 1, 1, 2, 2]
    lines = [line.strip() for line in rows_of(json.loads(firm.out)["comparison"]["report"])]
    assert any(line.startswith("Maximum number of <i>depots|Total distance|This step|Per unit|") for line in lines)
    step = runs[4]["cost"]["value"] - runs[0]["cost"]["value"]
    assert any(
        line.startswith(f"4|${runs[0]['cost']['value']:,.0f}|-${step:,.0f}|-${step / 2:,.0f}|") for line in lines
    )


def test_a_stored_run_that_a_tighter_one_beats_is_repeated(firm, monkeypatch):
    lines = *DATA, f"objectives = [{{ {SERVICE} }}]", 'constraints = [{ kind = "cardinality", k = 3 }]'
    with monkeypatch.context() as patch:
        patch.setattr(
            solving, "maximize", lambda f, c, **_: replace(ts.greedy(f, ts.Cardinality(7, 1)), status="completed")
        )
        (before,) = firm.runs(*lines)
    tight, loose = firm.runs(*lines, 'sweep = { "constraints.0.k" = [2, 3] }')
    assert loose["cost"]["value"] < tight["cost"]["value"] < before["cost"]["value"]


@pytest.mark.parametrize(
    ("value", "direction", "text"),
    [
        (43097.9, round, "43,098"),
        (43097.9, np.floor, "43,097"),
        (0.12301, np.ceil, "0.124"),
        (0.3, np.floor, "0.3"),
        (-21.06, round, "-21.1"),
    ],
)
def test_rounding(value, direction, text):
    assert rounded(value, direction) == text


def test_a_sweep_over_the_changes_begins_at_the_present_choice(firm):
    firm.runs(*COSTS, WORDS, "what_if.start = { open = true }", 'sweep = { "what_if.max_changes" = [0, 1] }')
    lines = [line.strip() for line in rows_of(json.loads(firm.out)["comparison"]["report"])]
    assert f"Present|${cost(PRESENT):,.0f}||||" in lines
    assert f"0|${cost(PRESENT):,.0f}|$0||yes|" in lines


def test_a_distance_and_a_count_are_never_given_in_money(firm):
    count = 'constraints = [{ kind = "exactly", k = 3 }]'
    for command, objective, limits in ("solve", '"centers"', count), ("cover", '"coverage", radius = 40', ""):
        lines = *DATA, f'objectives = [{{ kind = {objective}, features = ["x", "y"] }}]', limits, WORDS
        run = firm.run(*lines, 'what_if.start = ["d0"]', command=command)
        assert "$" not in "".join(rows_of(Path(run["folder"], "report.html")))


def test_a_present_choice_that_cannot_serve_everyone(folder):
    folder.write(
        sites="site,rent / A,5 / B,5 / C,9", roads="site,shop,km / A,x,1 / B,y,1 / C,x,2 / C,y,2 / A,z,1 / C,z,3"
    )
    data = (
        'data.items = { file = "sites", id = "site" }',
        'data.pairs = { file = "roads", item = "site", element = "shop" }',
    )
    objective = 'objectives = [{ kind = "facility_location", distances = "km", opening_costs = "rent" }]'
    run = folder.run(*data, objective, 'what_if.start = ["B"]')
    lines = [line.strip() for line in rows_of(Path(run["folder"], "report.html"))]
    assert {"Open A.", "The present choice can&#39;t serve x and z.", "B|leaves clients unserved|C|+5|"} <= set(lines)
