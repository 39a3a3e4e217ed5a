import pytest

from spod_fenicsx.case.table import read_table
from spod_fenicsx.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(text, columns=2, encoding="utf-8"):
        (tmp_path / "mu.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "mu.csv", columns).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1\n0.002,4",
        "mu1, mu2\r\n.5, -1.\r\n\r\n2E-3, +4\r\n,\r\n",
        "mu2,mu1\n-1,0.5\n4,0.002\n",
        "Samples of 2024;;\n;;\na;b;\n0,5;-1;\n0,002;4;\n",
        "sep=;\n0.5;-1\n0.002;4\n",
        'Inflow, second try\n"a","b"\n"0,5","-1"\n"0,002","4"\n',
        "0,5\t\N{MINUS SIGN}1\n0,002\t4\n",
        "# 2 samples\n  5.0e-01  -1.0e+00\n  2.0e-03   4.0e+00\n# 1 more to come\n",
        "Samples of 2024\n0,5 -1\n0,002 4\n",
        ",mu1,note,mu2\n0,0.5,checked,-1\n1,0.002,,4\n",
        ",a,b\n,0.5,-1\n,0.002,4\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == [[0.5, -1], [0.002, 4]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert read("débit;µ\r\n0,5;1\r\n", encoding=encoding) == [[0.5, 1]]


def test_one_column_with_decimal_commas(read):
    assert read("mu\n0,5\n-1\n2,25\n", columns=1) == [[0.5], [-1], [2.25]]
    with pytest.raises(InputError):
        read("a,b\n0,5\n2,25\n", columns=1)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("0.5,1\n2\n3,4", 2),
        ("0.5,1\n\n2,nan\n", 3),
        ("0.5,1\n1e999,1\n", 2),
        ("O.5,1\n2,3\n", 1),
        ("NaN,NaN\n2,3\n", 1),
        ("0.5,1\n#DIV/0!,3\n", 2),
        ("0.5,1\nmean,3\n", 2),
        ("0,5,1,5\n", 1),
        ("mu1,mu2\n0,5,1,5\n", 2),
        ("mu1,mu2,mu3\n0,5,1\n", 1),
        ("Samples,2024\n0.5,1\n", 1),
        (",a,b\n0,0.5,1\n", 2),
        ("0,1\n0.5,0.25\n", 1),
        ("1,234;5\n2,500;1\n", 1),
        ("1.234;5\n", 1),
        ("1.234;0,5\n", 1),
        ("1.234,5;1\n", 1),
    ],
)
def test_doubtful_tables_are_refused_with_the_line(read, text, line):
    with pytest.raises(InputError, match=rf"(?i)line {line}\b"):
        read(text)


@pytest.mark.parametrize("text", ["", "a,b\n", "mu1,mu1\n1,5\n", "x" * 200_000], ids=range(4))
def test_no_usable_table(read, text):
    with pytest.raises(InputError):
        read(text)
