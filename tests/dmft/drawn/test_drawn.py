"""A few drawn models for each property, and a fault that each must catch. `survey.py` is the long run."""

import sys

import pytest

import dmft
from tests.dmft.drawn import survey
from tests.dmft.drawn.models import TEMPLATES, draw

SAMPLE = {
    "point": {"odd_kink": 8, "entropy": 6, "runaway": 8, "floor": 8, "offset": 8, "neurons_network": 2},
    "line": {"floor": 1, "offset": 1},
    "indices": {"odd_kink": 8, "waves": 4, "camps": 2},
    "ranges": {"offset": 2, "camps": 1},
    "scan": {"floor": 3, "camps": 1},
    "stability": {"odd_kink": 2, "contrarians": 3},
    "splitting": {"camps": 2, "neurons": 3},
}


def faults(label, name):
    return list(survey.PROPERTIES[name](draw(label)))


@pytest.mark.parametrize(("name", "template"), [(name, each) for name in SAMPLE for each in SAMPLE[name]])
def test_a_property_holds(name, template):
    for label in (f"{template}:{number}" for number in range(SAMPLE[name][template])):
        assert faults(label, name) == [], label


def only_the_stable(solutions):
    return lambda *point, **keywords: [each for each in solutions(*point, **keywords) if each.stable]


def only_in_the_whole_range(locate):
    def faulty(boundary, *point, parameters, **keywords):
        ends = next(each for each in (*point, *parameters.values()) if isinstance(each, tuple))
        is_part = round(ends[0], 2) != ends[0]
        return [] if is_part else locate(boundary, *point, parameters=parameters, **keywords)

    return faulty


def never(_):
    return lambda *point, **keywords: []


def only_in_plain_units(locate):
    return lambda *point, model, **keywords: [] if model.rate else locate(*point, model=model, **keywords)


def at_a_larger_mu(function):
    return lambda mu, *point, **keywords: function(mu + 1, *point, **keywords)


def with_no_lag(function):
    def faulty(*point, parameters, **keywords):
        return function(*point, parameters=parameters | {"lag": 0}, **keywords)

    return faulty


PLANTED = [
    ("indices", "waves:0", ["solutions"], only_the_stable, "indices do not add up to 1"),
    ("ranges", "floor:0", ["locate"], only_in_the_whole_range, "depends on the range"),
    ("ranges", "floor:0", ["locate"], never, "no crossing between two phases"),
    ("units", "floor:0", ["locate"], only_in_plain_units, "depends on the units"),
    ("scan", "odd_kink:0", ["solve"], at_a_larger_mu, "scan differs from solve"),
    ("diagram", "floor:0", ["solve"], at_a_larger_mu, "diagram differs from solve"),
    ("stability", "contrarians:35", ["solve", "scan"], with_no_lag, "populations leave a stable state"),
]


@pytest.mark.parametrize(("name", "label", "functions", "plant", "kind"), PLANTED)
def test_a_property_holds_until_a_fault_is_planted(name, label, functions, plant, kind, monkeypatch):
    assert faults(label, name) == []
    for function in functions:
        monkeypatch.setattr(dmft, function, plant(getattr(dmft, function)))
    assert any(kind in found for found, _ in faults(label, name))


def run_survey(monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", ["survey", *arguments])
    return survey.main(), capsys.readouterr().out


def test_the_survey_counts_each_verdict_and_says_how_to_repeat_it(monkeypatch, capsys):
    def judged(drawn):
        if drawn.label == "floor:1":
            raise dmft.ConvergenceError("lost")
        return [("a kind", "a detail")] * (drawn.label == "floor:2")

    monkeypatch.setitem(survey.PROPERTIES, "point", judged)
    failed, printed = run_survey(monkeypatch, capsys, "floor", "--models=4", "--property=point")
    assert failed
    assert "4 models: 2 right, 1 refused, 1 wrong" in printed
    assert "survey floor:2 --property point" in printed
    assert "1 models: 0 right, 1 refused" in run_survey(monkeypatch, capsys, "floor:1", "--property=point")[1]


def test_the_shards_share_out_the_models(monkeypatch, capsys):
    seen = []
    monkeypatch.setitem(survey.PROPERTIES, "point", lambda drawn: seen.append(drawn.label) or [])
    for shard in ("1/3", "2/3", "3/3"):
        run_survey(monkeypatch, capsys, "--models=1000", "--property=point", f"--shard={shard}")
    assert len(seen) == len(set(seen)) == 1000
    assert {label.partition(":")[0] for label in seen} == set(TEMPLATES)
