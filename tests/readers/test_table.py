import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbt_mpi.errors import InputError
from pbt_mpi.io.readers.table import read_table
from pbt_mpi.parameters.domain import Domain


def read(folder, text, names=("nu", "h"), encoding="utf-8", **options):
    path = folder / "points.csv"
    path.write_bytes(text.encode(encoding))
    return read_table(
        path, Domain.from_ranges(dict.fromkeys(names, (0, 1e4))), **options
    ).points.tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,10\n1.234,20",
        "  0.5   10\r1.234 20\r",
        "Strömung\n0.5,10\n1.234,20\n",
        "Sweep over nu and h;\r\n;\r\nH;NU\r\n10;0,5\r\n;\r\n20;1,234\r\n",
        "sep=;\nnu;h\n0.5;10\n1.234;20",
        '"nu", "h"\n"0,5",10\n"1,234",20',
        "# h nu\n10,0.5\n# later\n20,1.234",
        "# nu h\nh\tnu\n10\t0.5\n20\t1.234",
        'nu;h;"the\nnote"\n0.5;10;"a ""b""\r\n\r\n# 7;8"\n1.234;20;c',
        "#sweep\n0.5,10 # first\n#1,1\n! soon\n1.234,20 % last",
        "# licence\n" * 200 + "h,nu # in SI\n10,0.5\n//\n20,1.234",
        "run,nu,h\n#1,0.5,10\n#later\nrun #2,1.234,20",
        '# "open\nnu,h\n0.5,10\n# shut"\n1.234,20',
        ',h,note,nu\n0,10,"a, b",0.5\n1,20,,1.234',
    ],
)
def test_spellings_of_one_table(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding=encoding) == [[0.5, 10], [1.234, 20]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nu;h\n1,234;5", "line 2: 1,234 is ambiguous"),
        ("nu;h\n1;2.500", "line 2: 2.500 is ambiguous"),
        ("0,5;1\n1;2.500", "one decimal mark"),
        ('nu,h,n\n1,2,"a\nb"\n1,x', "line 4: h is 'x'"),
        ('nu,h,n\n1,2,"a\n3,4,"b"', "line 2 has a quotation mark"),
        ("nu,h\n0,5,10", "line 2 has 3 columns"),
        ("h,nuu\n1,2", "line 1.*did you mean 'nu'"),
        ("# h nuu\n1 2", "line 1.*did you mean 'nu'"),
        ("h,run\n1,a", "line 1.*it lacks nu"),
        ("run,h,nuu\na,1,2", "line 1.*did you mean 'nu'"),
        ("nu,h,nu\n1,2,3", "two columns for nu"),
        ("1,2\nnu,h\n1,2", "line 1 has values above"),
        ("nan,2\n1,2", "line 1"),
        ("nu,h\n1,2\n#N/A,2", "line 3: nu is '#N/A'"),
        ("nu,h\n\n1,", "line 3 has no value for h"),
        ("nu,h\n1,2\n-1,2", "line 3.*--extrapolate"),
        ("nu,h\n", "no rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"points.csv: .*{cause}"):
        read(tmp_path, text)


def test_one_column(tmp_path):
    assert read(tmp_path, "nu\n1.125", ["nu"]) == read(tmp_path, "1.125", ["nu"]) == [[1.125]]
    assert read(tmp_path, "nu\n0,5\n-2", ["nu"], extrapolate=True) == [[0.5], [-2]]
    with pytest.raises(InputError, match="line 2 has 2 columns"):
        read(tmp_path, "1\n0,5", ["nu"])


def test_names_that_differ_only_in_case(tmp_path):
    assert read(tmp_path, "K,k\n1,2", ["k", "K"]) == [[2, 1]]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.lists(st.lists(st.floats(0, 1e4), min_size=3, max_size=3), min_size=1, max_size=4),
    st.permutations(range(3)),
    st.sampled_from(",;\t "),
)
def test_tables_from_numpy(tmp_path_factory, points, order, delimiter):
    path = tmp_path_factory.getbasetemp() / "saved.txt"
    header = delimiter.join("abc"[i] for i in order)
    np.savetxt(path, np.array(points)[:, order], delimiter=delimiter, header=header)
    assert (
        read_table(path, Domain.from_ranges(dict.fromkeys("abc", (0, 1e4)))).points.tolist()
        == points
    )
