"""Damaged and ambiguous files are refused, naming the place and the remedy."""

import pytest

from jilc.errors import InputError
from jilc.signals import read_signal, read_table, source

ROWS = ["1.5,2.5", "0.5,3.5", "2.5,1.5", "0.5,4.5", "1.5,0.5"]


@pytest.mark.parametrize("header", [[], ["u,y"], ["Servo test", "u,y", "V,mm"]])
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(
    "bad",
    [
        "1.5,nan",
        "1.5,-Inf",
        "1.5,",
        "1.5",
        "1.5,oops",
        "1.5,1e999",
        "1.5,1_0",
        "NaN,NaN",
        "#N/A,#N/A",
        "ERR",
        "1.5,2,5",
    ],
)
def test_a_damaged_row(save, header, row, bad):
    lines = header + ROWS[:row] + [bad] + ROWS[row + 1 :]
    with pytest.raises(InputError, match=rf"line {len(header) + row + 1}\b"):
        read_signal(save("\n".join(lines) + "\n"), 2)


@pytest.mark.parametrize("header", ["", "y\n"])
@pytest.mark.parametrize(
    "bad", ["nan", "#N/A", "#DIV/0!", "#####", "1.2.3x", '""', "1.5V", "０．５", "about 0.25"]
)
def test_a_damaged_first_sample_is_not_a_header(save, header, bad):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}"):
        read_signal(save(f"{header}{bad}\n1.5\n2.5\n3.5\n"))


def test_a_dash_above_a_single_column_is_flagged(save):
    with pytest.raises(InputError, match="line 1"):
        read_signal(save("-\n1.5\n2.5\n3.5\n"))
    with pytest.warns(UserWarning, match="read as a unit"):
        assert len(read_signal(save("y\n-\n1.5\n2.5\n3.5\n"))) == 3


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("y\noops\n1.5\n2.5\n", None, "line 2"),
        ("u,y\noops,oops\n1.5,2\n2.5,3\n", 2, "line 2"),
        ("u,y\nsensor lost\n1.5,2\n2.5,3\n", 2, "line 2"),
        ("u,y\n1.5,2\nu,y\n2.5,3\n3.5,4\n", 2, "line 3"),
        ("u,y\n1.5,2\n2.5,3\nEnd\n", 1, "line 4"),
        ("1.5\n2.5\n\n3.5\n", None, "line 3.*missing sample"),
        ("y\n\n2.5\n3.5\n", None, "line 2.*missing sample"),
        ("u,y\n1.5,2\n,\n2.5,3\n", "y", "line 3.*missing sample"),
        ("u,y,z\n1,2.5,3\n1,2.5,3\n1,2.", "y", "line 4"),
        ("1.250\n2.500\n3.125\n4.2", None, "line 4.*cut off"),
        ("1.5,,2.5,3.5\n", None, "line 1, cell 2"),
        ("1,5\n2,5\n3,7\n", None, r"line 1.*decimal=',' \(--decimal ,\)"),
        ("u;y\n1;1.234\n2;2.500\n", "y", "line 2.*thousands.*--decimal"),
        ("u;y\n1;0,5\n2;2.500\n", "y", "line 3.*thousands"),
        ("u;y\n1;0,5\n2;2.5\n", "y", "line 3.*decimal mark"),
        ("u,y\n1,5,2,5\n1,5,3,5\n", "y", "line 2.*Decimal commas"),
        ("0,1\n0.0,1.5\n2.0,3.5\n", 2, "line 1.*numbers the columns"),
        ('Motor position\n""\n1.5\n2.5\n', None, "line 2.*empty"),
        ("y,y\n1.5,2\n", "y", "columns 1 and 2.*by number"),
        ("u,y\n1.5,2\n", None, r"1 \(u\), 2 \(y\).*name or number"),
        ("u,y\n1.5,nan\n2.5,nan\n", None, "several data columns"),
        ("u,speed\n1.5,2\n", "sped", "Did you mean 'speed'"),
        ("u,y\n1.5,2\n", 0, "from 1 to 2"),
        ("1.5\n2.5\n", "y", "no header"),
        ("u,выход\n1,2.5\n".encode("cp1251"), "выход", "--encoding"),
        ("", None, "empty"),
        ("u,y\n\n", None, "no numbers"),
        (bytes(range(256)), None, "binary"),
        (b"1.5\n2.5\n\0\0\0\0", None, "line 3.*binary"),
        (b"\xd0\xcf\x11\xe0 workbook", None, "as CSV"),
    ],
)
def test_refused(save, content, column, message):
    with pytest.raises(InputError, match=message):
        read_signal(save(content), column)


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"encoding": "nonsense"}, {"dt": 0}, {"time": True}])
def test_bad_options(save, option):
    with pytest.raises(InputError):
        read_signal(save("1.5\n2.5\n"), **option)


def test_not_a_file(tmp_path):
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / "absent.csv")


def test_size_limits(save):
    with pytest.raises(InputError, match="lines"):
        read_table(save("1\n" * (source.MAX_LINES + 1)))
    with save("").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(InputError, match="120 MB"):
        read_table(file.name)
