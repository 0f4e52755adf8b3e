from pathlib import Path

import mpmath
import pytest
import xarray as xr

import dmft

POINT = "--mu −0.15 --sigma 0.6 --gamma 1/2"
M = "0.72243150023527943444588179343175043884318956485536"
BISTABLE = "--mu 0.57233 --sigma 1 --gamma -0.9"


def fields(text):
    return dict(line.split(maxsplit=1) for line in text.split("\n\n")[0].splitlines())


def test_solve_prints_the_same_fields_as_a_table_and_as_json(run, run_json):
    table, record = fields(run(f"solve {POINT}").stdout), run_json(f"solve {POINT}")
    assert (table["m"], table["phase"], table["stable"]) == (M[:12], "stable_coexistence", "yes")
    assert record["m"] == pytest.approx(float(M), abs=1e-14)
    assert record["phi_marginal"] is None
    assert table.keys() == record.keys() - {"parameters", "digits"}


def test_digits_are_printed_in_full_and_no_further(run, run_json):
    expected = M[:41]
    assert fields(run(f"solve {POINT} --digits 39").stdout)["m"] == expected
    assert run_json(f"solve {POINT} --digits 39")["m"] == expected
    assert mpmath.mp.dps == 15


def test_solve_says_when_it_chose_among_stable_solutions(run, run_json):
    result = run(f"solve {BISTABLE}")
    assert result.output.count("2 solutions are stable") == 1
    assert "--all" in result.stdout
    found = [(round(record["m"], 6), record["stable"]) for record in run_json(f"solve {BISTABLE} --all")]
    assert found == [(0.5, True), (0.638068, False), (0.660795, True)]


def test_an_estimate_is_called_one(run, run_json):
    assert "estimate" not in run(f"solve {POINT}").stdout
    assert "the paper's estimate" in run("solve --mu 0 --sigma 1 --gamma 0.5").stdout
    assert run_json("solve --mu 0 --sigma 1 --gamma 0.5")["m"] is None
    assert run_json("solve --mu 0 --sigma 1 --gamma 0.5 --formal")["m"] >= 0.5


def test_scan_prints_a_row_for_each_point(run, run_json):
    grids = "--model biased --mu 0:1:2 --sigma 0.3 --gamma 0 --set spread=0.1:0.3:3"
    rows = run_json(f"scan {grids}")
    assert [(row["mu"], row["spread"]) for row in rows] == [(m, s) for m in (0, 1) for s in (0.1, 0.2, 0.3)]
    expected = dmft.solve(1, 0.3, 0, model="biased", parameters={"spread": 0.2}).m
    assert rows[4]["m"] == pytest.approx(expected, rel=1e-12)
    lines = [line.split() for line in run(f"scan {grids} --show m").stdout.splitlines()]
    assert (lines[0], lines[5]) == (["mu", "spread", "m"], ["1", "0.2", f"{expected:.10g}"])


def test_inputs_are_not_rounded(run):
    assert fields(run("solve --mu 0.500000000001 --sigma 0.5 --gamma 0").stdout)["mu"] == "0.500000000001"
    assert "0.5000000000005" in run("scan --mu 0.5:0.500000000001:3 --sigma 0.5 --gamma 0").stdout


def test_scan_saves_what_the_function_returns(run):
    run("scan --mu -1:1:5 --sigma 0.8 --gamma 0.5 -o line.csv")
    xr.testing.assert_identical(dmft.load("line.csv"), dmft.scan("-1:1:5", 0.8, 0.5))


@pytest.mark.parametrize(("sigma", "show"), [("0.8", "phi"), ("0:2:4", "phase,m")])
def test_scan_draws_lines_and_maps(run, sigma, show):
    run(f"scan --mu -1:1:5 --sigma {sigma} --gamma 0.5 --show {show} -o scan.svg")
    assert "majority" in Path("scan.svg").read_text("utf-8")


def test_derive_gives_text_latex_and_json(run, run_json):
    derivation = dmft.derive()
    assert run("derive").stdout.strip() == str(derivation)
    run("derive -o steps.tex")
    assert Path("steps.tex").read_text("utf-8") == run("derive --latex").stdout
    assert run("derive --latex").stdout.strip() == derivation.latex().strip()
    record = run_json("derive")
    assert record["closed_forms"]["m"] == str(derivation.closed_forms["m"])
    assert any(step["assumed"] for step in record["steps"])


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("solve --mu 0,5 --sigma 1 --gamma 0", "decimal point"),
        ("solve --mu 0 --gamma 0", "sigma is missing"),
        ("solve --mu 0:1 --sigma 1 --gamma 0", "mu cannot be a range"),
        (f"solve {POINT} --digits 100000", "1 to 1,000"),
        (f"solve {POINT} --set spread", "NAME=VALUE"),
        (f"solve {POINT} --set a=1 --set a=2", "twice"),
        (f"solve {POINT} --model opinon", "Did you mean 'opinion'"),
        (f"solve {POINT} -o point.png", ".csv .json .nc"),
        (f"scan {POINT} -o scan.png", "one or two grids"),
        (f"scan {POINT} --show varience", "Did you mean 'variance'"),
        ("derive --latex --json", "Choose one"),
        ("diagram", "Fix the others"),
        ("diagram --mu 0 --gamma 0", "Give ranges"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, line, reason):
    result = run(line, exits=2)
    assert reason in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


@pytest.mark.parametrize("command", ["derive", "solve", "scan", "locate half", "trace half", "diagram"])
def test_the_output_path_is_checked_before_anything_is_computed(run, monkeypatch, command):
    monkeypatch.setitem(vars(dmft), command.split()[0], lambda *_, **__: pytest.fail("it computed"))
    assert "does not exist" in run(f"{command} -o missing/result.json", exits=2).stderr


def test_a_failure_to_converge_exits_1_and_writes_nothing(run, monkeypatch):
    def fail(**_):
        raise dmft.ConvergenceError("No root was found.")

    monkeypatch.setitem(vars(dmft), "solve", fail)
    assert run(f"solve {POINT} -o point.json", exits=1).output == "Error: No root was found.\n"
    assert not list(Path().iterdir())


def test_a_mistyped_command_gets_a_suggestion(run):
    assert "Did you mean 'simulate'?" in run("simluate", exits=2).stderr


@pytest.mark.parametrize(
    ("line", "cure"),
    [("scan --mu 0,0.5,1", "a grid as low:high:points"), ("locate half --mu (0,1)", "a range as low:high")],
)
def test_a_list_or_a_tuple_on_the_command_line_is_shown_the_right_form(run, line, cure):
    assert cure in run(f"{line} --sigma 0.8 --gamma 0.5", exits=2).stderr
