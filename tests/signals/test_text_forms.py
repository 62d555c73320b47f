"""Text as people save it gives the same values as a clean file."""

import pytest

from jilc.signals import read_signal, read_signals, read_table

Y = [0.0, 1.5, -2.25, 3.0, 0.125]
BODY = "0,0\n0.1,1.5\n0.2,-2.25\n0.3,3\n0.4,0.125\n"
CLEAN = "time,y\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COLUMN = "0\n1.5\n-2.25\n3\n0.125\n"
MILLIS = "0,0\n100,1.5\n200,-2.25\n300,3\n400,0.125\n"


def each_line(text, form):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


TIMED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": each_line(CLEAN.replace(",", "   "), "  {}"),
    "spaces and units": "time (s) y [m]\n" + BODY.replace(",", " "),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Prüfstand 3\ntime,y [µm]\n" + BODY).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": each_line(GERMAN.replace(";", '","'), '"{}"'),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Servo test 12, 2025-03-01\n\n" + CLEAN,
    "padded title": "Servo test,\n,\n" + CLEAN,
    "settings": "Rate,10\nGain,2.5\nDate,2025-03-01\n" + CLEAN,
    "many settings": "Gain,2.5\n" * 20 + CLEAN,
    "unit row": "time,y\ns,mm\n" + BODY,
    "unit row with a dash": "time,y\n[s],-\n" + BODY,
    "a dash for the unit of time": "time_exp,y\n-,-\n" + BODY,
    "unit row with a blank": "time,y\nms,\n" + MILLIS,
    "title and unit row": "Servo test\ntime,y\nms,furlongs\n" + MILLIS,
    "unit in the name": "Time (ms),y\n" + MILLIS,
    "unit as a suffix": "t_ms,y\n" + MILLIS,
    "line break in a name": '"time\n[ms]",y\n' + MILLIS,
    "comments": "# rig 3\n% a, b\n" + CLEAN.replace("0.2,", "// pause\n0.2,") + "# end\n",
    "commented header": "# time,y\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "rows of separators": CLEAN.replace("0.2,", ",\n0.2,") + ",\n,\n",
    "trailing separators": each_line(CLEAN, "{},,"),
    "trailing separators below the header": "time,y\n" + each_line(BODY, "{},"),
    "empty first column": each_line(CLEAN, ",{}"),
    "status column": "time,y,status\n" + each_line(BODY, '{},"ok, fine"'),
    "unicode minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("1.5", "+1.5E+00").replace("0.125", "1.25D-1"),
}
NAMELESS = {
    "no header": BODY,
    "title only": "Servo test\n" + BODY,
    "numbered channels": "x-axis,1\nsecond,Volt\n" + BODY,
    "rows": "0,0.1,0.2,0.3,0.4\n0,1.5,-2.25,3,0.125\n",
    "labelled rows": "time,0,0.1,0.2,0.3,0.4\ny,0,1.5,-2.25,3,0.125\n",
}
UNTIMED = {
    "column": COLUMN,
    "named": "y\n" + COLUMN,
    "title and name": "Servo test 12\ny\n" + COLUMN,
    "title and blank row": "Servo test\n\n" + COLUMN,
    "decimal commas": "y\n" + COLUMN.replace(".", ","),
    "name and unit row": "y\nmm\n" + COLUMN,
    "name, unit": "Position, mm\n" + COLUMN,
    "row": "0,1.5,-2.25,3,0.125\n",
    "row with semicolons": "0;1,5;-2,25;3;0,125",
    "blank ends": "\n" + COLUMN + "\n\n",
    "double spaced": COLUMN.replace("\n", "\n\n"),
    "trailing separators": each_line(COLUMN, "{},"),
    "pandas index": ",y\n0,0\n1,1.5\n2,-2.25\n3,3\n4,0.125\n",
    "pandas without names": ",0\n0,0\n1,1.5\n2,-2.25\n3,3\n4,0.125\n",
    "counter": "k,y\n1,0\n2,1.5\n3,-2.25\n4,3\n5,0.125\n",
}


@pytest.mark.parametrize("form", TIMED)
def test_named_forms(save, form):
    for key in ("y", None):
        signals = read_signals(save(TIMED[form]), [key], dt=0.1)
        assert (signals.values[0].tolist(), signals.dt, signals.first_time) == (Y, 0.1, 0)


@pytest.mark.parametrize("form", NAMELESS)
def test_other_timed_forms(save, form):
    signals = read_signals(save(NAMELESS[form]), [None])
    assert (signals.values[0].tolist(), signals.dt) == (Y, 0.1)


@pytest.mark.parametrize("form", UNTIMED)
def test_forms_without_time(save, form):
    signals = read_signals(save(UNTIMED[form]), [None])
    assert (signals.values[0].tolist(), signals.dt) == (Y, None)


def test_a_lone_column_with_decimal_commas(save):
    assert read_signal(save("y\n0,05\n1,5\n2\n")).tolist() == [0.05, 1.5, 2]
    assert read_signal(save("1,5\n2,5\n7,5\n"), decimal=",").tolist() == [1.5, 2.5, 7.5]
    assert read_signal(save("1,5\n2,5\n3,7\n"), decimal=".").tolist() == [5, 5, 7]
    assert read_signal(save("u,y\n1,5\n2,5\n3,7\n"), "y").tolist() == [5, 5, 7]


def test_thousands_separators(save):
    assert read_signal(save("u;y\n1;1.234,5\n2;999,5\n"), "y").tolist() == [1234.5, 999.5]
    assert read_signal(save('u,y\n1,"1,234.5"\n2,999.5\n'), "y").tolist() == [1234.5, 999.5]
    doubtful = save("u;y\n1;1.234\n2;2.500\n")
    assert read_signal(doubtful, "y", decimal=",").tolist() == [1234, 2500]
    assert read_signal(doubtful, "y", decimal=".").tolist() == [1.234, 2.5]


def test_columns_by_name_and_number(save):
    table = read_table(save("u,Force [N],note,'1\n1,2,ok,7\n3,4,bad,8\n"))
    assert table.names == ("u", "Force [N]", "note", "1")
    for key in ("Force [N]", "force", 2, "2"):
        assert table.column(key).tolist() == [2, 4]
    with pytest.warns(UserWarning, match="ambiguous"):
        assert table.column("1").tolist() == [7, 8]
    with pytest.warns(UserWarning, match="ambiguous"):
        assert table.column(1).tolist() == [1, 3]


def test_words_beside_the_samples(save):
    assert read_signal(save("a,error\n1.5,2\n2.5,3\n"), "error").tolist() == [2, 3]
    assert read_signal(save("0,1.5,ok,4\n0.1,2.5,ok,5\n"), 2).tolist() == [1.5, 2.5]


def test_a_period_in_the_first_row_only(save):
    path = save('"uEst","yEst","Ts",\n3.25,5.2,4,\n3.5,5.25,,\n3.75,5.5,,\n\n')
    signals = read_signals(path, ["yEst", None])
    assert [values.tolist() for values in signals.values] == [[5.2, 5.25, 5.5], [3.25, 3.5, 3.75]]
    assert (signals.names, signals.dt, signals.first_time) == (("yEst", "uEst"), 4, None)


@pytest.mark.parametrize("end", ["3.5,\n", "3.5,", "3.5\n"])
def test_an_input_may_end_early(save, end):
    signals = read_signals(save("y,u\n1.5,7\n2.5,8\n" + end), ["u", "y"], may_end_early=["u"])
    assert [values.tolist() for values in signals.values] == [[7, 8], [1.5, 2.5, 3.5]]


def test_a_given_code_page(save):
    assert read_signal(save("u,выход\n1,2.5\n".encode("cp1251")), "выход", encoding="cp1251").tolist() == [
        2.5
    ]
