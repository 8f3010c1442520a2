"""Files that can be read in two ways give the right answer, or say which way was taken."""

import pytest
from folders import ONE, notices

pytestmark = pytest.mark.usefixtures("no_pixels")
COVERAGE, CUT = 'objectives = [{ kind = "coverage" }]', 'objectives = [{ kind = "graph_cut" }]'
PLACES = 'objectives = [{ kind = "facility_location" }]'
ITEMS, PAIRS, GRAPH = (
    'data.items = { file = "items", id = 1 }',
    'data.pairs.file = "pairs"',
    'data.graph.file = "graph"',
)
WORTH = 'objectives = [{ kind = "modular", weights = "worth" }]'


def test_weights_are_joined_by_id(folder):
    folder.write(items="city,pop / A,1 / B,1 / C,1000", pairs="site,city / C,C / A,A / B,B")
    weighted = 'objectives = [{ kind = "coverage", weights = "pop" }]'
    run = folder.run(ITEMS, PAIRS, weighted, ONE)
    assert (run["ids"], run["value"]) == (["C"], 1000)
    folder.write(pairs="site,city / A,C / A,B / B,A")
    assert folder.run(ITEMS, PAIRS, weighted, ONE)["value"] == 1001
    folder.write(pairs="site,city / C,x / A,y / B,z")
    assert "the client 'x' is none of the 3 items" in folder.refusal(ITEMS, PAIRS, weighted, ONE)


def test_the_columns_of_a_grid_are_joined_by_id(folder):
    folder.write(items="name,pop,C,A,B / A,1,0,1,0 / B,1,0,0,1 / C,1000,1,0,0")
    assert folder.run(ITEMS, 'objectives = [{ kind = "coverage", matrix = [3, 4, 5], weights = "pop" }]', ONE)[
        "ids"
    ] == ["C"]
    folder.write(items="name,C,A,B / A,0,5,0 / B,0,0,1 / C,9,0,0")
    run = folder.run(ITEMS, 'objectives = [{ kind = "log_determinant", matrix = ["*"] }]', ONE)
    assert run["ids"] == ["C"]


def test_pairs_are_joined_by_id_in_a_cut(folder):
    folder.write(items="name / a / b / c", pairs="from,to,weight / a,c,1 / a,b,5 / b,a,2 / c,a,3")
    run = folder.run(ITEMS, PAIRS, CUT, 'constraints = [{ kind = "fixed", include = ["a", "b"], exclude = ["c"] }]')
    assert run["value"] == 1


def test_pairs_name_their_items_like_the_table(folder):
    folder.write(items="film,cost / 1,1 / 2,1", pairs="user,film / 1,2 / 3,2")
    assert folder.run(ITEMS, PAIRS, COVERAGE, ONE)["ids"] == ["2"]
    folder.write(pairs="user,film / 1,2 / 2,2")
    assert "a link leads from 'user' to 'film'" in notices(folder.run(ITEMS, PAIRS, COVERAGE, ONE))


@pytest.mark.parametrize(
    "edges",
    [
        ",source,target,weight / 0,A,B,1 / 1,B,C,1",
        "Unnamed: 0,u,v,w / 0,A,B,1 / 1,B,C,1",
        '"","from","to" / "1","A","B" / "2","B","C"',
        "id,weight,target,source / 7,1,B,A / 8,1,C,B",
        ",0,1 / 0,A,B / 1,B,C",
        "0,1 / A,B / B,C",
        "id,u,v / 1,A,B / 2,B,C",
        "edge_id,node1,node2,length / 1,A,B,7 / 2,B,C,7",
        '"from" "to" / "1" "A" "B" / "2" "B" "C"',
        "A B {} / B C {}",
        "A B {'weight': 0.5} / B C {'kind': 'x', 'weight': 1.5} / A C {'weight': 0}",
    ],
)
def test_the_header_names_the_ends(edges, folder):
    folder.write(graph=edges)
    run = folder.run(GRAPH, CUT, ONE)
    assert (run["items"], run["ids"], run["value"]) == (3, ["B"], 2)


@pytest.mark.parametrize(
    ("data", "text", "count", "notice"),
    [
        (PAIRS, "test,function / t1,f1", 1, "row 1: taken as a header"),
        (PAIRS, "suite,routine / t1,f1 / t2,f1", 2, "row 1: taken as a header"),
        (PAIRS, "user1,item1 / user2,item2 / user2,item3", 2, "row 1: taken as data"),
        (PAIRS, "cook,dish / ann,soup / bob,stew", 3, "row 1: taken as data. If it is a header or a title, set header"),
        (GRAPH, "Road network / a b", 2, "row 1: taken as a header"),
        (GRAPH, "5 3 / 1 2 / 2 3 / 3 4", 5, "row 1: taken as the numbers of vertices and edges"),
        (GRAPH, "5 3 / 0 2 / 2 3 / 3 4", 5, "row 1: taken as the numbers of vertices and edges"),
        (GRAPH, "5 5 2 / 1 2 7 / 2 3 1", 5, "row 1: taken as the numbers of vertices and edges"),
    ],
)
def test_the_first_line_of_a_list_of_links(data, text, count, notice, folder):
    folder.write(pairs=text, graph=text)
    run = folder.run(data, COVERAGE, ONE)
    assert (run["items"], notice in notices(run)) == (count, True)


def test_a_first_edge_that_looks_like_counts_can_be_kept(folder):
    folder.write(graph="5 3 / 1 2 / 2 3 / 3 4")
    assert folder.run(GRAPH, "data.graph.header = false", CUT)["value"] == 4


@pytest.mark.parametrize("name", ["distance", "Distance (km)", "travelTime", "cost"])
def test_a_column_of_distances(name, folder):
    folder.write(pairs=f"site,client,{name} / near,x,1 / near,y,0 / far,x,9 / far,y,8")
    run = folder.run(PAIRS, PLACES, ONE)
    assert (run["ids"], run["cost"]["value"], "taken as distances" in notices(run)) == (["near"], 1, True)
    assert folder.run(PAIRS, PLACES.replace(" }", ", distances = false }"), ONE)["ids"] == ["far"]
    assert "seems to hold distances. Set radius" in folder.refusal(PAIRS, COVERAGE, ONE)


def test_a_column_that_may_hold_distances(folder):
    folder.write(pairs="site,client,minutes / near,x,1 / far,x,9")
    assert "'minutes': not taken as distances" in notices(folder.run(PAIRS, PLACES, ONE))


def test_items_without_the_key_id(folder):
    folder.write(items="id,cost / 2,1 / 0,9 / 1,9", graph="2 0 / 2 1 / 2 1")
    lines = 'data.items.file = "items"', GRAPH, CUT, 'constraints = [{ kind = "knapsack", costs = "cost", budget = 1 }]'
    run = folder.run(*lines)
    assert (run["ids"], run["value"], "by the column 'id'" in notices(run)) == (["2"], 2, True)
    assert folder.run(*lines, "data.items.id = false")["value"] == 1
    folder.write(items="label,cost / 2,1 / 0,9 / 1,9")
    assert "by its rows' numbers" in notices(folder.run(*lines))


def test_a_wildcard_leaves_out_the_ids(folder):
    folder.write(items=",id,a,b / 0,100,1,0 / 1,7,2,2")
    lines = 'data.items = { file = "items", id = "id" }', 'objectives = [{ kind = "feature_based", features = ["*"] }]'
    assert folder.run(*lines, ONE)["ids"] == ["7"]


@pytest.mark.parametrize("third", ["NORTH", "North.", "Ｎｏｒｔｈ", "North\u200b"])
def test_groups_that_differ_in_case(third, folder):
    folder.write(items=f"name,worth,region / a,5,North / b,4,north / c,3,{third}")
    lines = ITEMS, WORTH, 'constraints = [{ kind = "partition", groups = "region", capacities = 1 }]'
    assert "both 'North' and 'north'" in folder.refusal(*lines)
    assert [folder.run(*lines, f'data.spellings = "{rule}"')["value"] for rule in ("same", "distinct")] == [5, 12]
    folder.write(items="name,worth,region / a,5,Aa / b,4,AA")
    run = folder.run(*lines)
    assert (run["value"], "'Aa' and 'AA' are kept apart" in notices(run)) == (9, True)


def test_tags_parted_by_commas(folder):
    folder.write(items='name,worth,tags / a,5,"red, big" / b,4,red')
    caps = 'constraints = [{ kind = "packing", tags = "tags", limits = 1 }]'
    assert "'red, big' would count as one tag. Set separator" in folder.refusal(ITEMS, WORTH, caps)
    assert folder.run(ITEMS, WORTH, caps.replace(" }", ', separator = "," }'))["value"] == 5
    folder.write(items='name,worth,tags / a,5,"red, big" / b,4,blue')
    assert "does not part the tags" in notices(folder.run(ITEMS, WORTH, caps))
    folder.write(items="name,worth,tags / a,5,\"['red', 'big']\" / b,4,['red'] / c,1,[]")
    assert folder.run(ITEMS, WORTH, caps)["value"] == 6


@pytest.mark.parametrize(
    "rows",
    [
        "Total,12 / a,5 / b,4 / c,3",
        "a,5 / b,4 / c,3 / Summe,12",
        "a,5 / b,4 / c,3 / Total (3 projects),12",
        "a,5 / b,4 / North total,9 / c,2 / d,1 / South total,3 / Grand Total,12",
        "a,5.004 / b,4.004 / c,3.004 / 合計,12.01",
    ],
)
def test_a_named_total_is_left_out(rows, folder):
    folder.write(items=f"name,worth / {rows}")
    run = folder.run(ITEMS, WORTH, ONE)
    assert (run["ids"], "is left out" in notices(run)) == (["a"], True)
    assert folder.run(ITEMS.replace(" }", ", totals = false }"), WORTH, ONE)["value"] >= 12


def test_any_other_total_is_announced(folder):
    folder.write(items="name,worth / a,5 / Everything,12 / b,4 / c,3")
    assert "row 3: it counts as an item, but is the sum of the others" in notices(folder.run(ITEMS, WORTH, ONE))
    assert folder.run(ITEMS.replace(" }", ", totals = true }"), WORTH, ONE)["ids"] == ["a"]
    folder.write(items="name,worth / Total,9 / Shell,4 / Eni,3")
    assert folder.run(ITEMS, WORTH, ONE)["ids"] == ["Total"]


def test_one_number_written_in_two_ways(folder):
    folder.write(items="name,worth / 1,5 / 1.0,4", graph="1 2 / 1.0 3")
    assert "one number written in two ways" in folder.refusal(ITEMS, WORTH)
    assert "one number written in two ways" in folder.refusal(GRAPH, CUT)
    assert folder.run(GRAPH, CUT, ONE, 'data.spellings = "same"')["value"] == 2
    folder.write(items="name / 1.0 / 2.0 / 3.0", graph="1 2 / 1 3")
    assert "'1' is none of the 3 items. One is written '1.0'" in folder.refusal(ITEMS, GRAPH, CUT)
    assert folder.run(ITEMS, GRAPH, CUT, ONE, 'data.spellings = "same"')["ids"] == ["1.0"]
    folder.write(items="name / 01 / 02 / 03")
    assert "dropped leading zeros" in folder.refusal(ITEMS, GRAPH, CUT)


def test_a_grid_is_no_list_of_links(folder):
    folder.write(graph=",a,b,c / a,0,1,1 / b,1,0,0 / c,1,0,0")
    assert "is a grid" in folder.refusal(GRAPH, CUT)


def test_a_run_says_what_it_read_and_says_it_again(folder):
    folder.write(items="Our list / name,worth,owner / a,5,x /  / b,4,y / Total,9,")
    run, first = folder.run(ITEMS, WORTH, ONE), folder.err
    assert run["read"][0] == "Read 2 items."
    assert (
        "2 rows; used 'name', 'worth'; not used 'owner'; skipped 1 blank row, 1 title row, 1 total." in run["read"][1]
    )
    assert folder.run(ITEMS, WORTH, ONE) == run
    assert "already done" in folder.err
    assert all(line in first and line in folder.err for line in run["read"] + run["notices"])


def test_names_that_only_look_like_totals(folder):
    folder.write(items="name,worth / Total Wine,50 / Aldi,31 / Lidl,7 / Spar,2 / Total,90")
    assert (
        folder.run(ITEMS, WORTH)["value"] == folder.run(ITEMS.replace(" }", ", totals = true }"), WORTH)["value"] == 90
    )
    folder.write(items="name,worth,cost / Up,7,1 / Heat,1,1 / Total Recall,8,5")
    assert folder.run(ITEMS, WORTH, 'constraints = [{ kind = "knapsack", costs = "cost", budget = 9 }]')["value"] == 16
    folder.write(items="name,worth / a,10 / b,2 / c,3 / Total,15 / Average,5")
    assert "'Average' counts as an item" in notices(folder.run(ITEMS, WORTH))


@pytest.mark.parametrize(("names", "is_named"), [("X,Y", True), ("Länge,Breite", True), ("a,b", False)])
def test_which_is_the_latitude(names, is_named, folder):
    folder.write(items=f"name,{names} / p,0,60 / q,1,60")
    run = folder.run(
        ITEMS, 'objectives = [{ kind = "facility_location", features = [2, 3], metric = "haversine" }]', ONE
    )
    assert run["cost"]["value"] == pytest.approx(55.6 if is_named else 111.2, abs=0.1)
    assert ("counts as the latitude" in notices(run)) != is_named


def test_one_named_end(folder):
    folder.write(pairs="user,film / 1,a / 2,a / 2,b")
    assert folder.run(PAIRS, 'data.pairs.item = "film"', COVERAGE, ONE)["ids"] == ["a"]


def test_distances_that_cannot_be_used(folder):
    folder.write(items="site,x,y / a,1, / b,Inf,1 / c,4,4")
    lines = ITEMS, 'objectives = [{ kind = "facility_location", matrix = ["*"], distances = true }]', ONE
    assert "set blank = inf" in folder.refusal(*lines)
    assert folder.run(ITEMS.replace(" }", ", blank = inf }"), *lines[1:])["cost"]["value"] == 8
