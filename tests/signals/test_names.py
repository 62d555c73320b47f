"""A name is given to its own column, or to none."""

import numpy as np
import pytest

from jilc.errors import InputError
from jilc.plants.channels import Channels
from jilc.rigs.log_file import read_log
from jilc.signals import read_signal, read_signals

pytestmark = pytest.mark.filterwarnings("ignore:.*the header has")

ROWS = np.arange(20)[:, None] + [0, 100, 200, 300]


def rows(separator, values=ROWS):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


def twincat(separator):
    top = ["Name|demo", "File|demo.csv", "", "Name|cmd|Name|left speed|torque|position"]
    top += [
        "SampleTime[ms]|1|SampleTime[ms]|1|1|1",
        "Unit|V|Unit|rpm|Nm|mm",
        "Unit Offset|0|Unit Offset|0|0|0",
        "",
    ]
    return "\n".join(top).replace("|", separator) + "\n" + rows(separator, np.c_[ROWS[:, :2], ROWS])


def test_twincat_with_a_space_in_a_name(save, cli):
    assert read_signal(save(twincat("\t")), "torque")[0] == 200
    with pytest.raises(
        InputError, match=r"line 4: the header has 7 names.*6 cells.*space in it needs quotes"
    ):
        read_signal(path := save(twincat(" ")), "torque")
    assert read_signal(path, 5)[0] == 200 and cli("inspect", path).code == 1
    assert read_signal(save(twincat(" ").replace("left speed", '"left speed"')), "torque")[0] == 200


def test_colons_between_cells_must_be_confirmed(save):
    with pytest.raises(InputError, match=r"colons.*first line sep=:"):
        read_signal(save(twincat(":")), "torque")
    assert read_signal(save("sep=:\n" + twincat(":")), "torque")[0] == 200


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("k left speed torque position", " "),
        ("Columns: k speed torque position", " "),
        ("time torque position", " "),
        ("k,speed, left,torque,position", ","),
        ("k;speed;unused;torque;position", ";"),
        ("k\tspeed\tunused\ttorque\tposition", "\t"),
        ("k,torque,position", ","),
    ],
)
@pytest.mark.parametrize("options", [{}, {"data_line": 2}])
def test_a_header_of_another_width_is_refused(save, header, separator, options):
    with pytest.raises(InputError, match=r"header has \d names|4 cells, where the table has 3"):
        read_signal(save(f"{header}\n{rows(separator)}"), "torque", **options)


@pytest.mark.parametrize(
    "content",
    [
        "k    left speed    torque    position\n" + rows(" "),
        'k "left speed" torque position\n' + rows(" "),
        "k,speed,torque,position,Comment\n" + rows(","),
        "Date Time speed torque\n"
        + "".join(f"2025-03-01 10:00:{n:02} {100 + n} {200 + n}\n" for n in range(20)),
    ],
    ids=["in columns", "quoted", "a remark", "date and time"],
)
def test_a_header_that_can_be_fitted_is(save, content):
    assert read_signal(save(content), "torque").tolist() == ROWS[:, 2].tolist()


def test_a_last_name_over_nothing_but_separators_draws_a_warning(save):
    with pytest.warns(UserWarning, match="'position', is empty"):
        read_signal(save("k,speed,unused,torque,position\n" + rows(",").replace("\n", ",\n")), "torque")


@pytest.mark.parametrize(
    "row",
    [
        "ax.cmd {u:+f} ax.pos {y:+f} ",
        "ax.cmd: {u:f}\tax.pos: {y:f}",
        "ax.cmd={u:f};ax.pos={y:f}",
        "ax.cmd = {u:f}, ax.pos = {y:f}",
        "ax.cmd;{u:f};ax.pos;{y:f}",
        "ax.cmd:{u:f}\nax.pos:{y:f}",
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_values_that_follow_their_names(save, row, mark):
    u, y = np.random.default_rng(0).normal(size=(2, 20)).round(6)
    lines = "".join(
        row.format(u=a, y=b).replace("ax.", "@").replace(".", mark) + "\n" for a, b in zip(u, y, strict=True)
    )
    path = save("Sampling period is 1000000 nSec \n\n" + lines.replace("@", "ax."))
    found = read_signals(path, ["ax.cmd", "ax.pos"])
    assert ([each.tolist() for each in found.values], found.dt) == ([u.tolist(), y.tolist()], 0.001)


@pytest.mark.parametrize("row", [0, 5, 19])
@pytest.mark.parametrize("damaged", ["y 1.5 u 2.5", "u 1.5 y oops", "u 1.5 y", "u 1.5 y nan"])
def test_a_damaged_row_of_named_values(save, row, damaged):
    lines = [damaged if n == row else f"u {n}.5 y {n}.25" for n in range(20)]
    with pytest.raises(InputError, match=rf"line {row + 1}\b"):
        read_signal(save("\n".join(lines) + "\n"), "y")


@pytest.mark.parametrize("by_name", [False, True])
def test_a_column_of_names_parts_the_values(save, by_name):
    messages = [
        (name, f"2025-03-01 10:00:{n:02}", 100 * (name == "y") + n) for n in range(20) for name in "uy"
    ]
    path = save("TagName,DateTime,Value\n" + rows(",", sorted(messages) if by_name else messages))
    found = read_signals(path, ["u", "y"])
    assert np.transpose(found.values).tolist() == ROWS[:, :2].tolist() and found.dt == 1
    with pytest.raises(InputError, match="Unknown column"):
        read_signal(path, "Value")


def test_a_name_that_changes_now_and_then_parts_nothing(save):
    phases = [(n / 100, "rise" if n % 10 < 5 else "dwell", n) for n in range(40)]
    assert len(read_signal(save("time,name,y\n" + rows(",", phases)), "y")) == 40


def test_a_rig_warns_of_several_axes_with_no_header(save):
    path, channels = save(rows(",", np.sin(ROWS[:, :2]))), Channels.of(2, 2)
    with pytest.warns(UserWarning, match="no header.*column 1 as 'y1', column 2 as 'y2'.*--output"):
        assert read_log(path, channels, 19, None, None, None).y.shape == (20, 2)
    with pytest.raises(InputError, match="header has 3 names"):
        read_log(save("a,b,c\n" + path.read_text()), channels, 19, None, None, None)


def test_an_index_belongs_to_a_channels_name(save):
    channels = Channels(("u[0]", "u[1]"), ("joint[0] [mm]", "joint[1] [mm]"))
    path = save("joint[1] [mm],joint[0] [mm]\n" + rows(",", ROWS[:, 1:3]))
    log = read_log(path, channels, 19, None, None, None)
    assert log.y[0].tolist() == [200, 100] and log.units == ("mm", "mm")
