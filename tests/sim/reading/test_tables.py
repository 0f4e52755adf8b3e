import pickle
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dmft import InputError
from sim._reading import read_couplings, read_start

MATRIX = [[0, 0.5, -1.25], [2, 0, 0.003], [-0.75, 1.5, 0]]
CLEAN = "0,0.5,-1.25\n2,0,0.003\n-0.75,1.5,0\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COORDINATES = "%%MatrixMarket matrix coordinate real general\n"


def read_matrix_file(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The diagonal")
        return read_couplings(path).dense()


def read_vector_file(path):
    return read_start(path, 4)


def labelled(header, labels, text=CLEAN, delimiter=","):
    return (
        header
        + "\n"
        + "".join(f"{a}{delimiter}{b}\n" for a, b in zip(labels, text.split("\n"), strict=False))
    )


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "numbers.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").replace("-", "−"),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("0.003", "3.0D-03").replace(",", " "),
        GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
        "sep=;\nKopplungen, März 2024;;\n;;\n" + GERMAN,
        "# mu = 0.3\nSurvey 2024\n\n" + CLEAN.replace(",", " ") + "\nSource: our own\n",
        "Survey, 2024\n" + CLEAN,
        "a,b,c\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        COORDINATES + "3 3 6\n1 2.0 .5\n1 3 -1.25\n% more\n2 1 +2\n2 3 3E-3\n3 1 -0.75\n3 2 1.5",
        labelled(",0,1,2", "012"),
        labelled("id,1,2,3", "123"),
        labelled(",17,4,230", [17, 4, 230]),
        labelled('"","V1","V2","V3"', ['"1"', '"2"', '"3"']),
        labelled('"V1" "V2" "V3"', ['"1"', '"2"', '"3"'], CLEAN.replace(",", " "), " "),
        labelled(',"Lee, A",Bo,NA', ['"Lee, A"', "Bo", "NA"]),
        labelled("Title\n;Zoë;Bo B;Cy", ["Zoë", "Bo B", "Cy"], GERMAN, ";").encode("cp1252"),
        labelled("", "abc"),
        labelled("", "123"),
        labelled("", ["", "", ""]),
        CLEAN.replace("\n", ",checked\n"),
        CLEAN.replace("1.5", "1.5d0").replace("0.003", "0.3-002").replace("0.5", "5.*^-1"),
        CLEAN.replace("-1.25", "(1.25)").replace("-0.75", "0.75-"),
        labelled("id,a,b,c\n,-,-,-", "abc") + "Total,1.25,2,-1.247\n",
        labelled("n,name,東,京,、", ["1,東", "2,京", "3,、"]).encode("shift_jis"),
        "z =\n\n  1.0e+03 *\n\n  0  0.0005  -0.00125\n  0.002  0  0.000003\n  -0.00075  0.0015  0\n",
        "z =\n Columns 1 through 2\n\n 0 0.5\n 2 0\n -0.75 1.5\n\n Column 3\n\n -1.25\n 0.003\n 0\n>>",
    ],
)
def test_a_matrix_however_saved_is_the_same(file, content):
    assert read_matrix_file(file(content)).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0 1 1\n1 0 0\n0 1 0", [[0, 1, 1], [1, 0, 0], [0, 1, 0]]),
        ("0,1,2\n5,0,1\n7,7,0", [[0, 1, 2], [5, 0, 1], [7, 7, 0]]),
        ("0;1,500\n2,250;0", [[0, 1.5], [2.25, 0]]),
    ],
)
def test_whole_numbers_are_not_taken_for_labels_or_decimals(file, content, expected):
    assert read_matrix_file(file(content)).tolist() == expected


@pytest.mark.parametrize(
    "content",
    [
        "0\n0.25\n0.5\n1",
        "x0\n0\n0,25\n0,5\n1",
        "0,0.25,0.5,1",
        "0 0,25 0,5 1",
        "0;0,25;0,5;1",
        ",0\n0,0\n1,0.25\n2,0.5\n3,1",
        "0,1,2,3\n0,0.25,0.5,1",
        "  1.0e-02 *\n Columns 1 through 3\n 0 25 50\n Column 4\n 100",
        '"","name","x0"\n"1","Al",0\n"2","Bo",0.25\n"3","Cy",0.5\n"4","Di",1',
        "Wave 2\nname,x0,note\nAl,0,ok\nBo,0.25,ok\nCy,0.5,ok\nDi,1,ok",
    ],
)
def test_a_start_however_saved_is_the_same(file, content):
    assert read_vector_file(file(content)).tolist() == [0, 0.25, 0.5, 1]


@pytest.mark.parametrize("sign", [0, 1, -1])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(tmp_path, layout, sign):
    matrix = np.array(MATRIX) + sign * np.array(MATRIX).T
    scipy.io.mmwrite(tmp_path / "z.mtx", layout(matrix), comment="couplings")
    assert (read_matrix_file(tmp_path / "z.mtx") == matrix).all()


@pytest.mark.parametrize("array", [np.array(MATRIX, ">f8"), np.asfortranarray(MATRIX), np.eye(3, dtype=int)])
def test_npy_in_any_layout(tmp_path, array):
    np.save(tmp_path / "z.npy", array)
    assert (read_matrix_file(tmp_path / "z.npy") == array).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        (CLEAN.replace(",0.003", ""), r"Row 2 \(line 2\) ends at column 2, and others at column 3"),
        (CLEAN.replace("0.003", "0.003,7"), "Row 2 .* ends at column 4"),
        (CLEAN.replace("2,0,", "2,,"), "Row 2, column 2 .* empty"),
        ("Title\n" + CLEAN.replace("1.5", "1.5x"), r"Row 3, column 2 \(line 4\) is '1.5x'"),
        (CLEAN.replace("0.003", "1_0"), "Row 2, column 3"),
        (CLEAN.replace("0.003", "nan"), "row 2, column 3 is nan"),
        (CLEAN.replace("0.003", "1e999"), "row 2, column 3 is inf"),
        (CLEAN + "1,2,3\n", "4 rows and 3 columns"),
        (GERMAN.replace("1,5", "1.5"), "one decimal mark"),
        ("0\t1,500\n2,250\t0", "decimals or thousands"),
        (labelled(",b,a,d", "abc"), "another order.*'d' is not among them"),
        (labelled("0,2,1,3", "123"), "may be labels"),
        ("Values × 10^-3\n" + CLEAN, "may scale the numbers"),
        ("Columns 1 through 2\n0 1\n1 0\n2 2\nColumn 3\n1\n1", "unequal"),
        (CLEAN.replace("0.003", "10²"), "Row 2, column 3"),
        (CLEAN.replace("0.003", "3-4"), "Row 2, column 3"),
        (CLEAN.replace("0.003", "0.0\0\0"), "line 2 holds a zero byte"),
        (labelled("0,1,2,3", "123"), "may be labels"),
        (pickle.dumps(MATRIX), "pickle"),
        (b"\x93NUMPY\x01\x00\x10", "damaged"),
        (COORDINATES + "2 2 1\n1 2 0,5", "'0,5'.*decimal points"),
        (COORDINATES + "2 2 1\n1 1.5 2", "Entry 1 has 1.5"),
        (COORDINATES + "2 2 1\n1 2 1 7", "hold 4 numbers"),
        ('"X7" "X4"\n"Ann4" 0 1\n"Bo" 2 0', "share no label"),
        (COORDINATES + "2 2 1\n1 3 1", "Entry 1 has 3"),
        (COORDINATES + "2 2 2\n1 2 1", "cut short"),
        (COORDINATES + "2 2 1\n1 2 1\n2 1 1", "2 entries, and its header announces 1"),
        (COORDINATES + "9000000 9000000 0", "GB of memory"),
        (COORDINATES.replace("real", "complex") + "2 2 0", "real matrix"),
        (COORDINATES.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1", "both triangles"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_place(file, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix_file(file(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (labelled(",b,a,c", "abc"), np.array(MATRIX)[:, [1, 0, 2]].tolist()),
        ("b,a,id\n1,0,a\n0,2,b", [[0, 1], [2, 0]]),
        (",b,a,note\na,1,0,ok\nb,0,2,ok", [[0, 1], [2, 0]]),
        ("Title\n,B ,A\n,m,m\na,1,0\nb,0,2", [[0, 1], [2, 0]]),
        ('"X7" "X4"\n"4" 1 0\n"7" 0 2', [[0, 1], [2, 0]]),
        (labelled(",4,17,230", [17, 4, 230]), np.array(MATRIX)[:, [1, 0, 2]].tolist()),
        (
            labelled('"V1" "V2" "V3"', "213", CLEAN.replace(",", " "), " "),
            np.array(MATRIX)[:, [1, 0, 2]].tolist(),
        ),
    ],
)
def test_columns_are_put_in_the_order_of_the_rows(file, content, expected):
    assert read_matrix_file(file(content)).tolist() == expected


def test_pickled_objects_are_never_loaded(tmp_path):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    np.save(tmp_path / "z.npy", np.array([[Witness()]]), allow_pickle=True)
    with pytest.raises(InputError, match="never loaded"):
        read_matrix_file(tmp_path / "z.npy")
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("blank", ["\f", "\v", "\u2003", "\x1c"])
def test_a_line_of_unusual_white_space_is_empty(tmp_path, blank):
    path = tmp_path / "z.txt"
    path.write_text(f"0 1\n{blank}\n2 0\n", "utf-8")
    assert read_matrix_file(path).tolist() == [[0, 1], [2, 0]]
