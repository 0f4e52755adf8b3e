"""Whatever could change the meaning of a network is used, or causes a refusal that names it."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sim
from dmft import InputError
from sim._reading import read_couplings, read_start

NETWORKS = Path(__file__).with_name("networks")
NAMES = list("abcd")
EDGES = [("a", "b", 0.4), ("b", "c", -0.3), ("c", "d", 0.2), ("d", "a", -0.6), ("a", "c", 0.1)]
Z = np.array([[0, 0, 0, -0.6], [0.4, 0, 0, 0], [0.1, -0.3, 0, 0], [0, 0, 0.2, 0]])
CLEAN = (NETWORKS / "clean.csv").read_text()
NUMBERED = "1 2 0.4\n2 3 -0.3\n3 4 0.2\n4 1 -0.6\n1 3 0.1\n"
FRAME = pd.DataFrame(Z, NAMES, NAMES)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def graph(key="weight", kind=nx.DiGraph, **attributes):
    result = kind()
    result.add_weighted_edges_from(EDGES, key, **attributes)
    return result


def with_column(name, cell):
    return CLEAN.replace("\n", f",{cell}\n").replace(f"weight,{cell}", f"weight,{name}")


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "network").write_text(text, "utf-8")
        return read_couplings(tmp_path / "network")

    return from_text


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *(
            (name, Z)
            for name in ["clean.csv", "hash_name.csv", "pre_post.csv", "row_names.txt", "matrix.net"]
        ),
        ("undirected.txt", Z + Z.T),
    ],
)
def test_files_of_other_programs(name, expected):
    assert read_couplings(NETWORKS / name).dense().tolist() == expected.tolist()


def test_a_number_in_exponent_notation_is_the_same_individual():
    with pytest.warns(UserWarning, match="are in no edge"):
        couplings = read_couplings(NETWORKS / "exponent_id.csv")
    assert (couplings.labels, couplings.dense().tolist()) == (("1", "2", "3", "200000"), Z.tolist())


def test_two_columns(read):
    with pytest.warns(UserWarning, match="diagonal"):
        couplings = read_couplings(NETWORKS / "two_columns.txt")
    assert (couplings.dense() == (Z != 0) + np.diag([0, 0, 1, 0])).all()
    with pytest.warns(UserWarning, match="first column pulls"):
        assert (read("1 2\n2 3\n3 4\n4 1\n1 3").dense() == (Z != 0)).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (with_column("note", "seen twice"), Z),
        (with_column("timeset", ""), Z),
        (with_column("Type", "Undirected"), Z + Z.T),
        (CLEAN + "# a,d,5\n#checked\n", Z),
        ("Links from Ann to Bo\n" + CLEAN.replace(",", " "), Z),
        ("% asym signed\n% 5 4 4\n" + NUMBERED, Z),
        ("# target source weight\n" + NUMBERED, Z.T),
        ("# target, source, weight\n" + NUMBERED, Z.T),
        ("# Undirected graph: web.txt\n# FromNodeId\tToNodeId\tWeight\n" + NUMBERED, Z + Z.T),
        (FRAME.rename_axis("target").to_csv(), Z),
        (FRAME.T.rename_axis("source").to_csv(), Z),
        (FRAME.T.rename_axis("from\\to").to_csv(), Z),
        (FRAME.rename_axis("post / pre").to_csv(), Z),
        (FRAME.T.rename_axis(index="source", columns="target").to_string(), Z),
        (FRAME.rename_axis(index="target", columns="source").to_string(), Z),
        ("Source,survey of 2024\n" + FRAME.to_csv(), Z),
        (",pre,post\npre,0,1\npost,2,0", np.array([[0, 1], [2, 0]])),
        (pd.DataFrame(Z.T).rename_axis("source").to_csv(), Z),
        ("# " + FRAME.iloc[:, ::-1].rename_axis("name").to_csv(), Z),
        (FRAME.set_axis(["V1", "V2", "V3", "V4"], axis=1).to_csv(), Z),
        (
            "# name: z\n# type: matrix\n# rows: 4\n# columns: 4\n"
            + FRAME.to_string(header=False, index=False),
            Z,
        ),
        ("*Vertices 4\n*Arcs\n" + NUMBERED.replace("0.2", "0.2 c Blue w 3") + "*Edges\n", Z),
        ("*Vertices 3\n*Arcs\n1 2 5\n% both\n*Edges\n2 3", np.array([[0, 0, 0], [5, 0, 1], [0, 1, 0]])),
    ],
)
def test_what_a_file_states_is_used(read, text, expected):
    assert read(text).dense().tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((NETWORKS / "coded_signs.topo").read_text(), "Line 2 has the type '1'.*signed numbers"),
        ((NETWORKS / "prey_by_predator.csv").read_text(), "'vole'.*'fox'.*share no label"),
        (",target\n" + FRAME.T.to_csv(), "Line 1 is 'target'"),
        (FRAME.T.rename_axis("source/predator").to_csv(), "corner is 'source/predator'"),
        (CLEAN + CLEAN, "Line 7 names the columns again"),
        ("d,b,0.5\n" + CLEAN, "Line 1 may be an edge"),
        ('"from","to","weight"\n"1","2",0,5\n"2","3",0,7', "more than 3 cells"),
        (with_column("sign", "-"), "column 'sign'.*Remove it"),
        (with_column("", "-1"), "column 4 without a name"),
        (with_column("value", "2"), "'weight' and 'value' could be the weight"),
        (CLEAN.replace("weight", "weight (%)"), "none called weight"),
        (CLEAN + "#e,a,0.5\n", "Line 7 .* an edge or a comment"),
        ("An undirected web\n" + CLEAN, "Line 1 .* both ways"),
        (CLEAN + "# weights x 10^-3\n", "Line 7 .* scale"),
        ("% bip weighted\n" + NUMBERED, "different individuals"),
        ("% asym weighted\n" + NUMBERED.replace("\n", " 2020\n"), "more than 3 cells"),
        ("# name: z\n# type: sparse matrix\n# nnz: 5\n# rows: 4\n# columns: 4\n" + NUMBERED, "save -v7"),
        ("# rows are sources\n" + FRAME.to_csv(), "Line 1 .* who pulls on whom"),
        ("DL N=2\nDATA:\n0 1\n2 0\n", "UCINET"),
        ("*Vertices 4\n*Arcslist\n1 2 3\n", "section '\\*arcslist'"),
        ("*Vertices 4\n*Arcs\n1 2 strong\n", "the weight 'strong'"),
        ("*Vertices 3\n*Arcs\n" + NUMBERED, "vertex '4'"),
        ('*Vertices 2\n1 "a"\n2 "a"\n*Arcs\n1 2\n', "same label"),
        ("*Vertices 3\n*Matrix\n0 1\n1 0\n", "damaged"),
        ("<graphml><graph ></graph><graph ></graph></graphml>", "more than one graph"),
    ],
)
def test_what_could_change_the_meaning_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_pajek])
@pytest.mark.parametrize(("kind", "expected"), [(nx.DiGraph, Z), (nx.Graph, Z + Z.T)])
def test_the_formats_of_graphs(tmp_path, write, kind, expected):
    write(graph(kind=kind), tmp_path / "network")
    couplings = read_couplings(tmp_path / "network")
    assert (couplings.labels, couplings.dense().tolist()) == (tuple(NAMES), expected.tolist())


def test_the_default_weight_of_graphml(tmp_path):
    given = nx.DiGraph([(0, 1, {"weight": 0.5}), (1, 0)], edge_default={"weight": -2.0})
    nx.write_graphml(given, tmp_path / "network")
    assert read_couplings(tmp_path / "network").dense().tolist() == [[0, -2], [0.5, 0]]


@pytest.mark.parametrize(
    "given",
    [
        graph("value"),
        graph("Weight", color="red", Type="Directed"),
        xr.DataArray(Z.T, dims=("source", "target")),
        xr.DataArray(Z, dims=("target", "source")),
        xr.DataArray(Z.T[:, ::-1], {"pre": NAMES, "post": NAMES[::-1]}).sortby("post"),
        pd.read_csv(NETWORKS / "clean.csv")
        .pivot(index="source", columns="target", values="weight")
        .fillna(0),
    ],
)
def test_the_names_in_an_object_are_used(given):
    assert read_couplings(given).dense().tolist() == Z.tolist()


@pytest.mark.parametrize(
    ("given", "key"), [(graph("flow"), "flow"), (graph(sign=-1), "sign"), (graph(value=2), "value")]
)
def test_an_unknown_attribute_stops_couplings_but_not_a_graph_of_links(given, key):
    with pytest.raises(InputError, match=f"attribute '{key}'"):
        read_couplings(given)
    with pytest.warns(UserWarning, match="Only the links|goes one way"):
        drawn = sim.couplings(4, 1, 0.5, 0, seed=1, graph=given)
    assert ((drawn.toarray() != 0) == (Z != 0)).all()


def test_labels_that_differ_in_place_are_remarked_on():
    with pytest.warns(UserWarning, match="'e' is not among"):
        read_start({"a": 0.1, "b": 0.2, "c": 0.3, "e": 0.4}, 4, tuple(NAMES))
