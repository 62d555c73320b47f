"""Whatever a refusal advises is done, in every way that it allows. The result must be right, or flagged."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import jilc.signals
from jilc.errors import InputError
from jilc.signals import read_signals

Y = [0.125 + 0.25 * n for n in range(12)]
TOPS = {
    "plain": ["time,u,y"],
    "units": ["time,u,y", "s,-,mm"],
    "settings above": ["Model,DSO 7", "Points,12", "Gain,2,2", "time,u,y"],
    "settings below": ["time,u,y", "Offset,0,0", "Scale,1,1"],
    "words, then numbers": ["time,u,y", "Type,REAL64,REAL64", "Scale,1,1", "Offset,0,0"],
    "numbers, then words": ["time,u,y", "Scale,1,1", "Type,REAL64,REAL64"],
    "short settings": ["time,u,y", "Range,10"],
    "wide settings": ["time,u,y", "Probes,1,10,10,1"],
    "remark": ["time,u,y", "sensor replaced"],
}
DAMAGE = {
    "none": lambda rows: rows,
    "lost row": lambda rows: rows[:5] + rows[6:],
    "repeated row": lambda rows: rows[:6] + rows[5:],
    "short row": lambda rows: [*rows[:5], "0.5,1", *rows[6:]],
    "long row": lambda rows: [*rows[:5], rows[5] + ",7", *rows[6:]],
    "short first row": lambda rows: ["0.0,1", *rows[1:]],
    "word in the first row": lambda rows: ["0.0,1,overload", *rows[1:]],
    "remark between": lambda rows: [*rows[:5], "paused", *rows[5:]],
    "footer": lambda rows: [*rows, "End of log"],
}


def followed(message, lines, options):
    """The lines and options after each piece of advice that needs no knowledge of the machine."""
    if (place := re.search(r"line (\d+)", message)) and re.search("[Ss]tart the line with #", message):
        at = int(place[1]) - 1
        yield [*lines[:at], f"#{lines[at]}", *lines[at + 1 :]], options
    if given := re.search(r"--data-line (\d+)", message):
        yield lines, options | {"data_line": int(given[1])}
    if "--time none" in message:
        yield lines, options | {"time": False}
    if "--resample" in message:
        yield lines, options | {"resample": True}


def results(save, lines, options, depth=0):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            yield read_signals(save("\n".join(lines) + "\n"), ["y"], **options).values[0]
    except UserWarning:
        return
    except InputError as error:
        for changed in followed(str(error), lines, options) if depth < 6 else ():
            yield from results(save, *changed, depth + 1)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("top", TOPS)
def test_advice_never_leads_to_a_misread(save, top, timed):
    rows, read = [f"{n / 10},{n % 3}.5,{y}" for n, y in enumerate(Y)], 0
    header = [line.replace("time,", "time [s]," if timed else "load,") for line in TOPS[top]]
    # Without times, nothing can show a row that is lost or repeated.
    for name in [name for name in DAMAGE if timed or name not in ("lost row", "repeated row")]:
        for options in ({}, {"data_line": len(header) + 1}):
            for found in results(save, header + DAMAGE[name](rows), options):
                read += 1
                np.testing.assert_allclose(found, Y, err_msg=name)
    assert read


def test_commenting_out_an_exports_header_never_adds_samples(save, logs):
    """Each of the lines that one might take for a remark, and all those above it."""
    lines = (logs / "twincat.csv").read_text().splitlines()
    truth = read_signals(logs / "twincat.csv", ["y"]).values[0]
    for count, footer in itertools.product(range(12), ("EOF", "#EOF")):
        changed = [f"#{line}" for line in lines[:count]] + lines[count:-1] + [footer]
        for found in results(save, changed, {}):
            np.testing.assert_array_equal(found, truth)


def test_advice_on_a_further_file_says_which_options_do_not_reach_it(save, cli):
    reference, first = save("r\n0.5\n1.5\n2.5\n", "r.csv"), save("T,u\n1,0.5\n2,1.5\n7,0.5\n", "u0.csv")
    refused = cli("rig", "start", "rig", "--learner", "AdaptiveILC", "--reference", reference, "--u0", first)
    assert "--time would apply to the reference's file alone" in refused.err


def test_every_flag_that_a_reader_advises_exists(cli):
    source = "".join(
        path.read_text(encoding="utf-8") for path in Path(jilc.signals.__file__).parent.rglob("*.py")
    )
    advised = set(re.findall(r"(?<=[( ])--[a-z][a-z-]+", source))
    commands = (["inspect"], ["rig", "start"], ["rig", "tell"], ["frf", "show"])
    assert advised > {"--time", "--dt"}
    assert advised <= set(re.findall(r"--[a-z-]+", "".join(cli(*each, "--help").out for each in commands)))
