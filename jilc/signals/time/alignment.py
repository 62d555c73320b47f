"""The one place where channels, from one file or several, are brought to the same instants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals import source
from jilc.signals.picking import Picked
from jilc.signals.resampling import Sampled, on_grid
from jilc.signals.time.clock import RESAMPLE_OPTION, Clock, clocks_of
from jilc.signals.time.evenness import JITTER, usual_step
from jilc.signals.time.units import SEVERALFOLD, UNIT_OPTION, UNITS, matching

_AS_ROWS = "If their rows belong together all the same, pass time=False (--time none)."


@dataclass(frozen=True, eq=False)
class Signals:
    """Signals from one file.

    Attributes:
        values: One float64 vector for each column, in the order asked.
        names: Their names in the file. A column without one goes by its number.
        dt: The sample period in seconds, if a time column, the header or a value such as Ts gives it.
        first_time: The time of the first row in seconds, or its count if time is a sample counter.
        assumed: If `dt` rests on a unit that nothing confirms, a sentence that says so.
        doubtful: Whether another unit is plausible. `read_signals` then warns too.
    """

    values: tuple[np.ndarray, ...]
    names: tuple[str, ...]
    dt: float | None
    first_time: float | None
    assumed: str = ""
    doubtful: bool = False

    def warned(self) -> "Signals":
        """For whoever goes on to use `dt`."""
        if self.doubtful:
            warn(self.assumed)
        return self


def together(picked: Sequence[Picked], dt: float | None, resample: bool, trial: bool = False) -> Signals:
    """The signals over the time that all of them cover.

    In a `trial`, outputs may start one sample after the inputs, since y(0) is of no use.
    """
    clocks = clocks_of(picked, dt, resample)
    for each, clock in zip(picked, clocks, strict=True):
        if each.clock is not None:
            _require_length(picked, each, each.table.name_of(each.clock), len(clock.times))
    if not all(each.timed for each in picked):
        clocks = _as_rows(picked, clocks)
    if trial:
        _require_first_outputs(picked, clocks)
    values, period, first = (_resampled if resample else _cut)(picked, clocks, dt, trial)
    unit = max((clock.unit for clock in clocks), key=lambda unit: (unit.doubtful, unit.assumed))
    # Otherwise only the period rests on the unit, and the caller may have no use for that.
    matters = unit.doubtful and (dt is not None or len({clock.unit for clock in clocks}) > 1)
    if matters:
        warn(unit.assumed)
    names = tuple(each.name for each in picked)
    return Signals(tuple(values), names, period, first, unit.assumed, unit.doubtful and not matters)


def _where(picked: Sequence[Picked]) -> str:
    return " and ".join(dict.fromkeys(each.table.path for each in picked))


def _confirm(clocks: Sequence[Clock]) -> str:
    """Stating the unit lifts the guards against a wrong one. It must be the one that was read."""
    word = UNITS.get(min(clock.unit.seconds for clock in clocks), "s")
    return f"confirm their unit with time='{word}' (--time {word})"


def _require_length(picked: Sequence[Picked], each: Picked, other: str, length: int) -> None:
    if not 0 <= length - len(each.values) <= each.held:
        raise InputError(
            f"{_where(picked)}: {each.name!r} has {len(each.values)} samples, but {other!r} has {length}. "
            "Choose signals of one record, and its time with time=NAME (--time NAME)."
        )


def _starts(clocks: Sequence[Clock]) -> np.ndarray:
    """From the earliest start. Clocks that cannot be compared are taken to have started together."""
    earliest = {one.zero: min(each.start for each in clocks if each.zero == one.zero) for one in clocks}
    return np.array([0.0 if clock.zero is None else clock.start - earliest[clock.zero] for clock in clocks])


def _as_rows(picked: Sequence[Picked], clocks: Sequence[Clock]) -> list[Clock]:
    """The user has said that there are no times."""
    starts = _starts(clocks)
    if starts[late := int(starts.argmax())] > JITTER * (clocks[late].step or 0) + 2 * clocks[late].precision:
        warn(f"{_where(picked)}: the rows are paired as they stand, though {_late(picked, starts)}.")
    return [clock._replace(zero=None) for clock in clocks]


def _late(picked: Sequence[Picked], starts: np.ndarray) -> str:
    early, late = picked[int(starts.argmin())], picked[int(starts.argmax())]
    return f"{late.name!r} starts {starts.max():.6g} s after {early.name!r}"


def _require_first_outputs(picked: Sequence[Picked], clocks: Sequence[Clock]) -> None:
    """A trial begins with its input, and no output may start more than a sample later."""
    starts = _starts(clocks)
    begin = min((start for each, start in zip(picked, starts, strict=True) if each.held), default=np.inf)
    late = int(starts.argmax())
    if starts[late] > begin + (1 + JITTER) * (clocks[late].step or usual_step(clocks[late].times)):
        raise InputError(
            f"{_where(picked)}: {picked[late].name!r} starts {starts[late] - begin:.6g} s after the input, "
            f"so the trial's first samples are missing. Start all channels together. {_AS_ROWS}"
        )


def _require_overlap(picked: Sequence[Picked], clocks: Sequence[Clock], starts: np.ndarray) -> float:
    """The time at which the first of them ends."""
    spans = np.array([clock.times[-1] for clock in clocks])
    end = float(np.min(starts + spans))
    confirmed = all(each.unit for each in picked) and end > starts.max()
    if SEVERALFOLD * (end - starts.max()) < spans.min() and not confirmed:
        shared = f"they share only {end - starts.max():.6g} s" if end > starts.max() else "they never overlap"
        raise InputError(
            f"{_where(picked)}: {_late(picked, starts)}, so {shared}. They may be of different records, or "
            f"their clocks may not have the same zero. {_AS_ROWS}"
            + f" To keep just what they share, {_confirm(clocks)}."
            * bool(end > starts.max())
        )
    return end


def _cut(
    picked: Sequence[Picked], clocks: Sequence[Clock], dt: float | None, trial: bool
) -> tuple[list[np.ndarray], float | None, float | None]:
    """Even channels of one rate lose the samples that not all of them have, and none is interpolated."""
    lead = max(clocks, key=lambda clock: (clock.timed and clock.step is not None, clock.first is not None))
    period, first, starts = lead.step if lead.timed else None, lead.first, _starts(clocks)
    _require_one_rate(picked, clocks, dt)
    skips = np.zeros(len(picked), int)
    if starts.any():
        _require_overlap(picked, clocks, starts)
        skips = _whole_samples(picked, clocks, starts)
    held = np.array([each.held for each in picked])
    left = np.array([len(each.values) for each in picked]) - skips
    apart = len({id(clock) for clock in clocks}) > 1
    if not (apart and {clock.zero for clock in clocks} == {lead.zero} != {None}):
        for each, own in zip(picked, left, strict=True):
            _require_length(picked, each, picked[left.argmax()].name, left.max() + len(each.values) - own)
    length = int(min(left.max(), np.min(left + held)))
    if max(dropped := skips + np.maximum(left - length, 0)) > 1:
        cause = _late(picked, starts) if skips.any() else f"{picked[left.argmin()].name!r} ends early"
        lost = ", ".join(f"{n} of {each.name!r}" for each, n in zip(picked, dropped, strict=True) if n)
        warn(f"{_where(picked)}: {cause}. Samples outside the time that all cover are left out: {lost}.")
    lagged = trial and held.any() and not held.all() and np.array_equal(skips, held)
    if trial and held.any() and dropped.any():  # The inputs show when the trial began.
        first = (period or 1.0) * lagged
    elif skipped := skips[[clock is lead for clock in clocks].index(True)]:
        first = (first or 0.0) + skipped * (lead.step or 1.0)
    values = [each.values[0 if lagged else n : n + length] for each, n in zip(picked, skips, strict=True)]
    return values, period, first


def _require_one_rate(picked: Sequence[Picked], clocks: Sequence[Clock], dt: float | None) -> None:
    """Channels may not drift apart by half a sample."""
    even = [(each, clock) for each, clock in zip(picked, clocks, strict=True) if clock.step]
    for each, clock in even:
        other, its = next((a, b) for a, b in even if (b.timed and clock.timed) or b.zero == clock.zero)
        assert clock.step and its.step
        rows = min(len(clock.times), len(its.times))
        alike = (clock.timed and its.timed) or clock.zero is not None
        if alike and (abs(clock.step - its.step) - clock.doubt - its.doubt) * rows > its.step / 2:
            unit = "s" if clock.timed or dt else "counts"
            raise InputError(
                f"{_where(picked)}: {other.name!r} and {each.name!r} were not sampled at the same times, but "
                f"every {its.step:g} and every {clock.step:g} {unit}. To bring them to one clock, "
                f"{RESAMPLE_OPTION}{'' if unit == 's' else ', and give the time of one count as dt (--dt)'}."
            )


def _whole_samples(picked: Sequence[Picked], clocks: Sequence[Clock], starts: np.ndarray) -> np.ndarray:
    """How many samples each channel has before the last one starts."""
    steps = np.array([clock.step or np.inf for clock in clocks])
    skips = (starts.max() - starts) / steps
    doubts = np.array(
        [clock.doubt * skip + 2 * clock.precision for clock, skip in zip(clocks, skips, strict=True)]
    )
    off = np.abs(skips - skips.round())
    if np.any(off > JITTER + np.minimum(doubts / steps, JITTER)):
        raise InputError(
            f"{_where(picked)}: the signals were not sampled at the same times. {_late(picked, starts)}, and "
            f"{picked[off.argmax()].name!r} is {off.max():.2f} of a sample out of step. To bring them to one "
            f"clock, {RESAMPLE_OPTION}."
        )
    _warn_of_digits(picked, clocks, skips)
    return skips.round().astype(int)


def _warn_of_digits(picked: Sequence[Picked], clocks: Sequence[Clock], counts: np.ndarray) -> None:
    """Where so many samples of a period that was printed short decide how channels line up."""
    for each, clock, count in zip(picked, clocks, counts, strict=True):
        if each.clock is None and clock.step and clock.doubt * count > clock.step / 2:
            plain = clock.step == float(f"{clock.step:.2g}")
            if not plain and not np.isclose(1 / clock.step, round(1 / clock.step), rtol=1e-12, atol=0):
                warn(
                    f"{each.table.path}: the period of {each.name!r} has so few digits that it may be "
                    f"{clock.doubt * count / clock.step:.1f} samples out of line. Export it with its times."
                )


def _resampled(
    picked: Sequence[Picked], clocks: Sequence[Clock], dt: float | None, trial: bool
) -> tuple[list[np.ndarray], float, float]:
    starts = _starts(clocks)
    for each, clock in zip(picked, clocks, strict=True):
        if clock.times[-1] == 0:
            raise InputError(f"Cannot resample {each.table.path}: it has only one time. Record for longer.")
    period = dt or min(clock.step or float(f"{usual_step(np.unique(clock.times)):.4g}") for clock in clocks)
    start, end = float(starts.max()), _require_overlap(picked, clocks, starts)
    slack = min(1e-6 + 4 * max(clock.precision for clock in clocks) / period, 0.01) * period
    signals = [
        Sampled(clock.times + own, each.values, each.held, f"{each.table.path}, {each.name!r}")
        for each, clock, own in zip(picked, clocks, starts, strict=True)
    ]
    lead = next((index for index, clock in enumerate(clocks) if clock.first is not None), 0)
    zero = (clocks[lead].first or 0.0) - float(starts[lead])
    if (held := next((signal.times for signal in signals if signal.held), None)) is not None:
        # On the input's own instants, its steps stay sharp.
        start = float(next(iter(held[(held >= start - slack) & (held < start + period - slack)]), start))
        if trial and (starts.any() or len({len(clock.times) for clock in clocks}) > 1):
            # An input acts until its next sample is due, and y(0) may be missing.
            end = float(min(each.times[-1] + each.held * usual_step(each.times) for each in signals))
            start, zero = float(held[0]), -float(held[0])
    rows = (end - start + slack) / period + 1
    _require_like_rows(picked, clocks, signals, rows, period, (start - slack, end + slack))
    if len({clock.step for clock in clocks}) > 1:
        _warn_of_digits(picked, clocks, np.array([len(clock.times) for clock in clocks]))
    if any(
        np.sum((s.times < start - period) | (s.times > end + period)) > len(s.times) / 10 + 1 for s in signals
    ):
        warn(f"{_where(picked)}: only the {end - start:.6g} s that all the signals cover are kept.")
    return [on_grid(signal, start, period, int(rows)) for signal in signals], period, zero + start


def _require_like_rows(
    picked: Sequence[Picked],
    clocks: Sequence[Clock],
    signals: Sequence[Sampled],
    rows: float,
    period: float,
    span: tuple[float, float],
) -> None:
    """Refuse to make severalfold more samples than the fastest channel has, or fewer than the slowest."""
    counts = [int(np.sum((signal.times >= span[0]) & (signal.times <= span[1]))) for signal in signals]
    had = max(counts) if rows > max(counts) else min(counts)
    factor = (rows - 1) / max(had - 1, 1)
    alike = 1 / SEVERALFOLD < factor < SEVERALFOLD or min(counts) <= rows <= max(counts)
    possible = 2 <= rows <= source.MAX_LINES + 1
    if possible and (alike or all(each.unit for each in picked)):
        return
    each, clock = next((a, b) for a, b, count in zip(picked, clocks, counts, strict=True) if count == had)
    step, gaps = usual_step(np.unique(clock.times)), np.diff(clock.times)
    fitting = matching([step / clock.unit.seconds], period, SEVERALFOLD)
    if gaps.max() > clock.times[-1] / 2 and gaps.max() > 10 * step:
        place = (each.clock or each.column).place(int(gaps.argmax()) + 1)
        cause = f"Time jumps by {gaps.max():g} s at {place}. Keep the record on one side of that."
    elif clock.unit.assumed and fitting:
        word = UNITS[fitting]
        cause = f"The unit of time is likely {word}: say so with time='{word}' (--time {word})."
    elif clock.unit.assumed:
        cause = f"The times state no unit, and step by {step / clock.unit.seconds:g}. Check dt, and the unit "
        cause += f"of time: {UNIT_OPTION}."
    else:
        cause = f"Its samples are {step:g} s apart. Check dt, and the unit of time."
    override = f" If the times are right as read, and you want this, {_confirm(clocks)}."
    raise InputError(
        f"Cannot resample {_where(picked)}: at dt = {period:g} s, its {had:,} samples would become "
        f"{max(int(rows), 0):,}. {cause}"
        + (override if possible else f" There must be 2 to {source.MAX_LINES:,}.")
    )
