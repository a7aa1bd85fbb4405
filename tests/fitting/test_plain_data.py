"""The files that `jaxga run --data` takes."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.io import savemat

from jaxga.io.problem_file import read_data

ROWS = "0.5,2\n1.5,4\n2.5,8\n"
COLUMNS = {"time": [0.5, 1.5, 2.5], "level": [2, 4, 8]}


def read(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_data(tmp_path / name)


@pytest.mark.parametrize("units", ["", "-,-\n", "s,mV\n", "[min],(kg)\n", "s,m\n", "Hz,\n"])
def test_columns_keep_their_names_above_a_row_of_units(tmp_path, units):
    np.testing.assert_equal(read(tmp_path, f"time,level\n{units}{ROWS}"), COLUMNS)


@pytest.mark.parametrize("title", ["", "First trial\n", "Operator,unknown\nrig,two\n\n# note\n"])
def test_names_that_could_be_units_are_still_names(tmp_path, title):
    assert list(read(tmp_path, f"{title}V,A\n{ROWS}")) == ["V", "A"]


def test_infinities_text_and_empty_columns_are_kept(tmp_path):
    found = read(tmp_path, "part,low,gap,high\nleg,-inf,,1\narm,0,,Inf\nhip,n/a,,3\nrib,1,,4\n")
    expected = {
        "part": ["leg", "arm", "hip", "rib"],
        "low": [-np.inf, 0, np.nan, 1],
        "gap": [np.nan] * 4,
        "high": [1, np.inf, 3, 4],
    }
    np.testing.assert_equal(found, expected)
    np.testing.assert_equal(read(tmp_path, "1,,2\n3,,4\n"), [[1, np.nan, 2], [3, np.nan, 4]])


def test_arrays_and_json(tmp_path):
    np.savez(tmp_path / "data.npz", **COLUMNS)
    savemat(tmp_path / "data.mat", COLUMNS)
    for name in ("data.npz", "data.mat"):
        np.testing.assert_equal(read_data(tmp_path / name), COLUMNS)
    assert read(tmp_path, '{"Größe": [1]}'.encode("utf-16"), "data.json") == {"Größe": [1]}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("data.csv", f"level,level\n{ROWS}", "columns 1 and 2 are both named 'level'"),
        ("data.csv", f"a,b\n{ROWS}1,2,3\n", "line 5: it has 3 cells.*correct it$"),
        ("data.json", '{"a": 1,}', "not valid JSON.*line 1"),
        ("data.json", "", "it is empty"),
        ("data.npz", "PK\x03\x04", "not a readable .npz file"),
        ("data.mat", "text", "not a readable .mat file"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read(tmp_path, content, name)


def test_matlab_doubles_that_are_stored_as_bytes_stay_doubles():
    samples = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    matrix = read_data(samples / "testmatrix_7.4_GLNX86.mat")["testmatrix"]
    assert matrix.dtype == float and (-matrix)[0].tolist() == [-1, -2, -3, -4, -5]
    turn = read_data(samples / "testcomplex_7.4_GLNX86.mat")["testcomplex"]
    np.testing.assert_allclose(turn, np.exp(1j * np.pi / 4 * np.arange(9)), atol=1e-15)
    cell = read_data(samples / "testcell_7.4_GLNX86.mat")["testcell"]
    assert cell[3].dtype == float
