from pathlib import Path


def test_it_shows_columns_rows_and_dt(cli, logs):
    found = cli("inspect", logs / "keysight.csv", "--json").json
    assert (found["rows"], found["dt"], found["first_sample"]) == (80, 0.001, "line 3")
    seen = [(each["name"], each["unit"], each["role"]) for each in found["columns"]]
    assert seen == [("x-axis", "second", "time"), ("1", "Volt", "signal"), ("2", "Volt", "signal")]
    assert Path("jilc-out/inspect.png").read_bytes().startswith(b"\x89PNG")


def test_a_damaged_column_is_named_and_the_others_are_shown(cli):
    Path("log.csv").write_text("time,$u_{$ [red],y\n0,1.5,2\n1,0.5,oops\n2,2.5,3\n")
    outcome = cli("inspect", "log.csv")
    assert outcome.code == 1 and "line 3" in outcome.out and "$u_{$ [red]" in outcome.out
    assert "sampling time is 1 s" in outcome.out


def test_a_file_that_is_no_table(cli):
    Path("log.csv").write_bytes(bytes(range(256)))
    outcome = cli("inspect", "log.csv")
    assert outcome.code == 2 and "binary" in outcome.err
