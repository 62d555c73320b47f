"""What commands print fits the screen, and no number is split across lines."""

import collections

import numpy as np
import pytest

import jilc
from jilc.cli import terminal
from jilc.signals import write_signals

NUMBERS = [f"{-1.2345e-7 * (k + 1):.4e}" for k in range(20)]


@pytest.mark.parametrize("width", [40, 80, 200])
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        (["trial", *(f"RMS of spindle_{k}" for k in range(20))], [[k, *NUMBERS] for k in range(3)]),
        (["trial", "peak input", "log"], [[0, ", ".join(NUMBERS), "a_long_name_of_a_log.csv"]]),
        (["", "gain", "位置"], [["x", " and ".join(f"{x} ± 3%" for x in NUMBERS), NUMBERS[0]]]),
    ],
    ids=["many columns", "a long cell", "values with doubts"],
)
def test_a_table_keeps_every_word_whole(header, rows, width, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    terminal.table(header, rows)
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= width
    words = collections.Counter(word for row in (header, *rows) for cell in row for word in str(cell).split())
    assert not words - collections.Counter(shown.split())
    assert all(f"{x} ± 3%" in shown for x in NUMBERS) == ("gain" in header)


def test_prose_is_broken_between_words_on_a_screen_and_whole_in_a_pipe(capsys, monkeypatch):
    text = "  scales: " + ", ".join(NUMBERS)
    monkeypatch.delenv("COLUMNS", raising=False)
    terminal.say(text)
    assert capsys.readouterr().out == text + "\n"
    monkeypatch.setenv("COLUMNS", "80")
    terminal.say(text)
    lines = capsys.readouterr().out.splitlines()
    assert " ".join(lines).split() == text.split()
    assert all(len(line) <= 80 and line.startswith("  ") for line in lines)
    terminal.warn(text)
    terminal.say(command := "  jilc tune " + " ".join(NUMBERS))
    assert tuple(capsys.readouterr()) == (command + "\n", text + "\n")


def test_a_rig_of_20_axes_shows_each_peak_whole(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    names, reference = [f"y{k + 1}" for k in range(20)], np.outer(np.arange(6), np.arange(1, 21)) * 1.234e-7
    write_signals("move.csv", dict(zip(names, reference.T, strict=True)))
    write_signals("log.csv", dict(zip(names, 0.5 * reference.T, strict=True)))
    jilc.save("law.json", jilc.PILC(0.5))
    job = ("--learner", "law.json", "--reference", "move.csv", "--column", ",".join(names))
    outcomes = [
        cli("rig", "start", "rig", *job),
        cli("rig", "tell", "rig", "log.csv"),
        cli("rig", "status", "rig"),
    ]
    assert [each.code for each in outcomes] == [0] * 3
    assert max(len(line) for each in outcomes for line in each.out.splitlines()) <= 80
    assert outcomes[-1].out.split().count("0,") >= 19
