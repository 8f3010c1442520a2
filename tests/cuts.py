"""Which of a test's cases the shorter runs keep. Each function takes the cases of one test."""

from collections import defaultdict

# A prime, so that it doesn't fall in step with a parameter's values.
_QUICK_STRIDE = 13


def grouped(cases, key):
    groups = defaultdict(list)
    for case in cases:
        groups[key(case)].append(case)
    return list(groups.values())


def one_for_each(cases, names):
    """One case for each value of these parameters, while the values of the others take turns."""
    groups = grouped(cases, lambda case: tuple(id(case.callspec.params[name]) for name in names))
    return [group[number % len(group)] for number, group in enumerate(groups)]


def for_simulation(cases):
    """The simulated device shows only where tensors lie, so a test marked `on_sim` leaves out what repeats that."""
    simulated = [case for case in cases if "device" in case.fixturenames and case.callspec.params["device"] == "sim"]
    if not simulated or not (mark := cases[0].get_closest_marker("on_sim")):
        return cases
    names = mark.kwargs.get("one_for_each")
    kept = one_for_each(simulated, names.split()) if names else simulated[: mark.kwargs["first"]]
    return [case for case in cases if case in kept or case not in simulated]


def for_quick(cases, is_first_of_its_file):
    """Every 13th case of each test that isn't `slow`. The first test of a contract takes every registry entry."""
    if is_first_of_its_file and cases[0].path.stem.endswith("_contract"):
        return one_for_each(cases, {"case", "name"} & set(cases[0].fixturenames))
    return [] if cases[0].get_closest_marker("slow") else cases[::_QUICK_STRIDE]
