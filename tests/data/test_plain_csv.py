"""The reader of all-number files gives what Python's csv module and float() give, or declines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procmix.data import delimited, plain_csv
from procmix.data.plain_csv import read_numbers
from procmix.data.readers import read_file
from procmix.diagnostics import Log, ProcmixError


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("plain") / "d.csv"


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("last", [0, 1, 2])
def test_numbers_are_rounded_as_python_rounds_them(path, end, last):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(9000, 3)) * 10.0 ** rng.integers(-30, 12, (9000, 3))
    rows = [[repr(a), f"{b:.25E}", str(int(c))] for a, b, c in values.tolist()]
    path.write_bytes((end.join(["Title", "a,b,c", *map(",".join, rows)]) + end * last).encode())
    assert np.column_stack(read_numbers(path, 3, 3)).tolist() == [list(map(float, row)) for row in rows]


@pytest.mark.parametrize(
    "line",
    [
        "1",
        "1,2,3",
        "1\n2,3,4",
        "1,",
        "1,.",
        "1,NA",
        '1,"2"',
        "1,1e999",
        "1,9007199254740993",
        "1,\r2",
        "1],[2",
    ],
)
def test_anything_else_is_left_to_the_other_readers(path, line):
    path.write_bytes(f"a,b\n1,2\n{line}\n3,4\n".encode())
    assert read_numbers(path, 2, 2) is None


def outcome(path):
    log = Log()
    try:
        data = read_file(path, "D", log)
    except ProcmixError as error:
        return error.message
    return [
        (v.name, [value if value == value else None for value in v.values]) for v in data.variables
    ], log.messages


CELLS = st.sampled_from(
    ["1", "-2.5", "3e2", "0", "07", ".5", "", "-", "1-2", "2020-01-02", "1.234"] + ["4"] * 20
)


@given(
    st.sampled_from(["a,b", "\ufeffa,a", "a,b,", "a", "Title\n\na,b", "sep=,\na,b", '"a\nb",c', "1,2"]),
    st.lists(st.lists(CELLS, min_size=2, max_size=2) | st.lists(CELLS, max_size=3), max_size=5),
    st.sampled_from(["\n", "\r\n"]),
)
def test_the_choice_of_reader_changes_nothing(path, header, rows, end):
    path.write_bytes(end.join([header, *map(",".join, rows)]).encode())
    expected = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "PLAIN_FILE", range(1, 1000))
        patch.setattr(plain_csv, "_CHUNK_BYTES", 5)
        assert outcome(path) == expected
