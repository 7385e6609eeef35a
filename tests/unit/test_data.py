"""Data as objects and as files: each gives the clean numbers, or says why not."""

import gzip
import io
import json
import pickle

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import rmcserve
from rmcserve._io import read_array
from rmcserve._problem import limits

MATRIX = np.array([[-1.5, 0.25, 0], [2, -3, 1e-3], [0, 4.125, -5]])
VECTOR = np.array([0.5, -1, 2.25])
CSV = "-1.5,0.25,0\n2,-3,1e-3\n0,4.125,-5\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(value):
    found = read_array("A", value)
    return found.toarray() if sparse.issparse(found) else found


def saved(save, *arguments, **keys):
    stream = io.BytesIO()
    save(stream, *arguments, **keys)
    return stream.getvalue()


def fault(value):
    with pytest.raises(rmcserve.ProblemError) as caught:
        read_array("A", value)
    assert caught.value.field == "data.A"
    return caught.value.message


@pytest.fixture
def file(tmp_path):
    def file(content):
        (path := tmp_path / "numbers").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return file


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "lil", "dok", "bsr"])
def test_sparse_objects_and_their_files(form, file):
    for matrix in (sparse.coo_array(MATRIX).asformat(form), sparse.coo_matrix(MATRIX).asformat(form)):
        assert np.array_equal(dense(matrix), MATRIX)
        if form not in ("lil", "dok"):
            assert np.array_equal(dense(file(saved(sparse.save_npz, matrix))), MATRIX)


def test_dense_objects_and_their_files(file):
    for array in (MATRIX, np.asfortranarray(MATRIX), MATRIX.astype(">f8"), MATRIX + 0j):
        files = saved(np.save, array), saved(np.savez, array), saved(np.savez_compressed, A=array, v=VECTOR)
        assert all(np.array_equal(dense(file(content)), MATRIX) for content in files)
        assert np.array_equal(dense(array), MATRIX)
        assert np.array_equal(dense(array.tolist()), MATRIX)
    for vector in (VECTOR[None], VECTOR[:, None], np.repeat(VECTOR, 2)[::2], sparse.csr_array(VECTOR[:, None])):
        assert np.array_equal(dense(vector), VECTOR)
    assert dense(sparse.coo_array((np.int8([100, 100]), ([0, 0], [1, 1])), (2, 2)))[0, 1] == 200


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (MATRIX, "general"),
        (MATRIX + MATRIX.T, "symmetric"),
        (MATRIX - MATRIX.T, "skew-symmetric"),
        (MATRIX.astype(int), "general"),
    ],
)
def test_matrix_market(matrix, symmetry, layout, file):
    content = saved(scipy_io.mmwrite, layout(matrix), symmetry=symmetry, comment="a\nb")
    windows = content.decode().replace("\n", "\r\n").encode("utf-16")
    for variant in (content, gzip.compress(content), windows):
        assert np.array_equal(dense(file(variant)), matrix)


def test_patterns_repeats_and_fortran_exponents(file):
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n"
    assert dense(file(pattern)).tolist() == [[1, 1], [1, 0]]
    assert dense(file(BANNER + "2 2 2\n1 2 1.5D+02\n\n1 2 1\n")).tolist() == [[0, 151], [0, 0]]
    assert not dense(file(BANNER + "2 2 0\n")).any()


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.replace(",", "  ").replace("-", "−"),
        "Rates of 2020\n\nä,b,c\n".encode("cp1252") + CSV.encode(),
        CSV.replace("\n", ",,\n") + ",,,,\n\n",
        '"-1,5","0,25",0\n"2",-3,"0,001"\n0,"4,125",-5',
        ",0,1,2\n0,-1.5,0.25,0\n1,2,-3,1e-3\n2,0,4.125,-5\n",
        "from,a,b,c\na,-1.5,0.25,0\nb,2,-3,1e-3\nc,0,4.125,-5\n",
        gzip.compress(CSV.encode(), mtime=0),
    ],
    ids=range(12),
)
def test_matrices_as_spreadsheets_save_them(content, file):
    assert np.array_equal(dense(file(content)), MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-1\n2.25\n\n",
        "0.5,-1,2.25",
        "v\r\n0,5\r\n-1\r\n2,25\r\n",
        "0,5;-1;2,25;",
        "# v\n0.5 -1 2.25",
        "0.5,\n-1,\n2.25,",
    ],
)
def test_a_row_or_a_column_is_a_vector(content, file):
    assert np.array_equal(dense(file(content)), VECTOR)


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("1,2,3\n4,5\n", "line 2 has 2 cells"),
        ("1,,3\n4,5,6\n", "line 1, cell 2"),
        ("1\n\n3\n", "line 2 is empty"),
        ("v\n\n2\n3\n", "line 2 is empty"),
        ("v\nabout 0.5\n2\n", "line 2, cell 1"),
        ("v\n０．５\n2\n", "line 2, cell 1"),
        (",b,a\na,1,2\nb,3,4\n", "different orders"),
        ("#N/A\n2\n3\n", "line 1, cell 1"),
        ("1O\n2\n3\n", "line 1, cell 1"),
        ("nan\n2\n3\n", "entry 1 is NaN"),
        ("1,2\n3,1e999\n", "row 2, column 2 is infinite"),
        ("1,2\n3,1+2j\n", "complex"),
        ("1,5\n2,7\n3,1\n", "an index and a value"),
        ("1.234;5\n6;7\n", "decimals or thousands"),
        ('"1,234",5\n6,7\n', "decimals or thousands"),
        ("1.234,5;5\n6;7\n", "thousands"),
        ("name,value\na,1.5\nb,2\nTotal,3.5\n", "line 4, 'Total', may be a row of totals"),
        ("row,col,value\n1,1,5\n2,2,6\n3,3,7\n", "Matrix Market"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3, '1 1 1,5'"),
        (BANNER + "2 2 1\n1 1 1 5\n", "should be 3 numbers"),
        (BANNER + "2 2 2\n1 1 1\n", "promises 2 entries"),
        (BANNER + "2 2 2\n1 1 1\n0 1 1\n", "line 4"),
        (BANNER + "2 2 1\n2 1 nan\n", "row 2, column 1 is NaN"),
        (BANNER + "2 2 99999999999\n", "limit"),
        (BANNER + "99999999999 99999999999 0\n", "limit"),
        (BANNER.replace("real", "complex") + "2 2 1\n1 2 1 1\n", "row 1, column 2 is complex"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n", "one triangle"),
        (gzip.compress(CSV.encode())[:-9], "damaged"),
        (saved(np.save, MATRIX)[:-1], "damaged"),
        (saved(np.savez, MATRIX)[:-30], "damaged"),
        (saved(np.savez, x=MATRIX, y=VECTOR), "none is called A"),
        (saved(np.save, np.array([{}])), "never unpickled"),
        (saved(np.savez, format="csr", shape=[1, 1], data=np.array([{}])), "never unpickled"),
        (saved(np.savez, format="csr", shape=[2, 2], data=[1.0], indices=[7], indptr=[0, 1, 1]), "outside its shape"),
        (pickle.dumps(MATRIX), "pickle"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "bytes",
)
def test_faulty_files(content, says, file):
    assert says in fault(file(content))


@pytest.mark.parametrize(
    ("value", "says"),
    [
        ([[1, 2], [3]], "row 2"),
        ([1, "2"], "entry 2"),
        ([1, 10**400], "entry 2"),
        ([], "no entries"),
        (3.0, "expected a path"),
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.array(["1"]), "not numbers"),
        (np.ma.masked_equal([1, 2], 2), "masked"),
        (sparse.csc_array([[1, np.nan], [0, 1]]), "row 1, column 2 is NaN"),
        (sparse.csr_array([[1, 0], [1j, 1]]), "row 2, column 1 is complex"),
        ("no such file.mtx", "No such file"),
        (".", "not a regular file"),
    ],
)
def test_faulty_objects(value, says):
    assert says in fault(value)


def test_packed_files_cannot_pass_the_limit(file, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 5000)
    for content in (b"0\n" * 5000, gzip.compress(b"0\n" * 5000), saved(np.savez_compressed, np.zeros(5000))):
        assert "limit of 5,000" in fault(file(content))


def test_paths_start_at_the_problem_file_or_else_the_working_directory(tmp_path, monkeypatch):
    problem = {"kind": "linear_system", "equations": "y' = -y", "conditions": "y(0) = v", "estimate": "y[2](0)"}
    problem["data"] = {"v": "v.csv"}
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "p.json").write_text(json.dumps(problem))
    (tmp_path / "inner" / "v.csv").write_text("1\n2\n")
    (tmp_path / "v.csv").write_text("3\n4\n")
    monkeypatch.chdir(tmp_path)
    assert [rmcserve.solve(source).estimates[0].mean for source in ("inner/p.json", problem)] == [2, 4]


def test_a_header_may_start_as_an_archive_does(tmp_path):
    (tmp_path / "A.csv").write_text("PKA,PKB,PKC\n" + CSV)
    np.testing.assert_array_equal(dense(tmp_path / "A.csv"), MATRIX)
