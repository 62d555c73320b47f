"""Whether a log is more likely a fault of the measurement than what the machine did.

A learner believes its log, and turns any fault in it into the next input. So each log is held against what
is known: the reference, the earlier trials, and the tuner's forecast. The last check needs no theory of the
fault. It asks whether the log would make the input jump.

A large rig keeps its earlier trials on disk, so each check first asks what the new log alone can settle.
"""

import dataclasses
import functools
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jilc.rigs.guards import reason_to_stop
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.learning import looks_ahead
from jilc.rigs.outlook import Expectation, expectation
from jilc.rigs.spikes import WINDOW, spikes
from jilc.sizes import levelled, peaks, rms

Update = Callable[[Trial], np.ndarray | None]
"""The input that the learner would ask for after a trial. None if that is not finite."""

_OUT_OF_PROPORTION, _OTHER_UNIT, _UNFORESEEN = 3.0, 50.0, 5.0
_NOTABLE = 0.25
_SILENT_TRIALS, _FLAT = 5, 0.05
_JUMP, _SUDDEN, _FAR = 1.7, 1.5, 0.75


@dataclasses.dataclass(frozen=True)
class _Log:
    """One output of a new trial, from t = 1. `journal` does not hold that trial yet."""

    journal: Journal
    trial: Trial
    output: int
    update: Update
    expected: Expectation | None

    @property
    def name(self) -> str:
        return f"the {self.journal.channels.output_named(self.output)}"

    def of(self, trial: Trial) -> np.ndarray:
        return _columns(trial.measured)[: len(self.trial.measured), self.output]

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self.of(self.trial)

    @functools.cached_property
    def reference(self) -> np.ndarray:
        return _columns(self.journal.reference)[1 : len(self.y) + 1, self.output]

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.asarray(self.journal.scoring().counted())[: len(self.y), self.output] > 0

    @functools.cached_property
    def earlier(self) -> tuple[Trial, ...]:
        return self.journal.comparable(len(self.y))

    def error(self, trial: Trial) -> np.ndarray:
        return (self.reference - self.of(trial)) * self.counts

    @functools.cached_property
    def wanted(self) -> float:
        return _peak(_columns(self.journal.reference)[:, self.output])

    @functools.cached_property
    def size(self) -> float:
        """Of the task. Where a disturbance outweighs the reference, the first trial has shown that."""
        return max([self.wanted, *(_peak(self.error(trial)) for trial in self.earlier[:1])])


def suspicion(journal: Journal, trial: Trial, update: Update) -> str | None:
    """What speaks against a new trial, as a sentence or two. None if nothing does."""
    expected, stops = expectation(journal), reason_to_stop(journal.with_trial(trial))
    logs = [_Log(journal, trial, i, update, expected) for i in range(len(journal.channels.outputs))]
    logs = [log for log in logs if log.counts.any()]
    with np.errstate(all="ignore"):
        for check in (_spike, functools.partial(_out_of_proportion, stops=bool(stops)), _silent):
            if found := next(filter(None, map(check, logs)), None):
                return found
        if found := _other_input(journal, trial, update):
            return found
        if stops:  # The stop says more, and hands out no input.
            return None
        for check in (_unforeseen, _another_zero):
            if found := next(filter(None, map(check, logs)), None):
                return found
        return _jump(journal, trial, update, logs, expected)


def _out_of_proportion(log: _Log, stops: bool) -> str | None:
    """A machine that runs away gets there by degrees, and that is a matter for the stop."""
    error, reach = _peak(log.error(log.trial)), _peak(log.y * log.counts)
    if (log.earlier and error <= log.wanted) or not log.size or _as_forecast(log):
        return None
    said = f"{_capital(log.name)} reaches {reach:.3g}, out of all proportion to its reference, which "
    remedy = "Check the log's unit and its column."
    if error / log.size > (_OTHER_UNIT if stops and log.earlier else _OUT_OF_PROPORTION):
        return f"{said}reaches {_peak(log.reference):.3g}. {remedy}"
    if log.earlier or len(log.y) < 2 * WINDOW:
        return None
    # A machine at rest shows only its noise, in whatever unit.
    noise = min(np.median(np.abs(np.diff(x, 2))) / 1.65 for x in (log.y, log.y - log.reference))
    smooth_input = np.median(np.abs(np.diff(log.trial.u, 2, axis=0))) <= 0.1 * _peak(log.trial.u)
    if noise > _NOTABLE * log.size and smooth_input:
        return f"The noise on {log.name}, {noise:.3g}, is out of all proportion to its reference. {remedy}"
    return None


def _spike(log: _Log) -> str | None:
    """A few samples that stand out from their neighbours, and from all that could explain them."""
    if len(log.y) <= WINDOW:
        return None
    last, signals = log.earlier[-1] if log.earlier else None, [log.y, log.y - log.reference]
    starts = [np.nan, np.nan]
    if len(log.trial.y) > len(log.y):
        start = _columns(log.trial.y)[0, log.output]
        starts = [start, start - _columns(log.journal.reference)[0, log.output]]
    if not (log.counts & spikes(signals, starts)[1]).any():
        return None
    # No input has acted yet at t = 0, so the change from the last trial starts at about zero.
    before = np.nan if log.journal.periodic else 0.0  # Unless the last period left it elsewhere.
    height, found = (
        spikes([*signals, log.y - log.of(last)], [*starts, before]) if last else spikes(signals, starts)
    )
    found &= log.counts & (np.abs(height) > _driven(log, last))
    if not found.any():
        return None
    worst = int(np.argmax(np.abs(height) * found))
    usual = max((_peak(log.error(trial)) for trial in log.earlier[-4:]), default=0.0)
    if abs(height[worst]) <= usual:  # Chaotic trials have such. If it does harm, `_jump` finds that.
        return None
    if not (log.size and abs(height[worst]) > max(_NOTABLE * log.size, _OUT_OF_PROPORTION * usual)):
        # Under feedback, a spike that is small beside the reference can still dwarf the error.
        y = np.array(log.trial.y)
        _columns(y)[-len(log.y) :, log.output] -= height * found
        asked, clean = log.update(log.trial), log.update(dataclasses.replace(log.trial, y=y))
        if (
            asked is None
            or clean is None
            or np.all(peaks(asked - clean) <= _NOTABLE * _reach(log.journal, clean))
        ):
            return None
    return (
        f"{_capital(log.name)} has a spike of {height[worst]:.3g} at t = {worst + 1}, which neither the "
        "input nor the reference explains. Check the sensor, and run the trial again."
    )


def _driven(log: _Log, last: Trial | None) -> np.ndarray:
    """How high a spike the input could make at each time, by what has changed in it since the last trial."""
    u, delay = _columns(log.trial.u), log.journal.learner.delay or 0
    change = np.abs(np.diff(u - (0 if last is None else _columns(last.u)), axis=0, prepend=0))
    shares = np.pad(np.max(change / np.where(peaks(u) > 0, peaks(u), np.inf)[None], axis=1), (delay, 0))
    # From a few samples before each time, to the one after it.
    recent = sliding_window_view(np.pad(shares[: len(log.y)], (WINDOW - 2, 1)), WINDOW).max(axis=1)
    return 2 * log.size * recent


def _silent(log: _Log) -> str | None:
    """A sensor that shows nothing: all at once, or in several trials while the input moves on."""
    error, remedy = rms(log.error(log.trial)), "Check the sensor and the drive, and the log's column."
    if len(log.y) < 3 or np.std(log.y) > error / 3:
        return None
    if log.earlier and error <= _OUT_OF_PROPORTION * log.size:  # Past that, it may have run away.
        last = log.earlier[-1]
        moved = min(np.std(log.of(last)), np.std(log.reference)) > rms(np.diff(log.of(last)))
        flat = np.std(log.y) < max(_FLAT * np.std(log.of(last)), rms(np.diff(log.y)))
        if moved and flat and np.std(log.y) < np.std(log.of(last)) / 3 and error > 1.2 * rms(log.error(last)):
            return f"{_capital(log.name)} stands still, where it moved in the last trial. {remedy}"
    trials = (*log.earlier[1 - _SILENT_TRIALS :], log.trial)
    if len(trials) < _SILENT_TRIALS or np.all(peaks(log.trial.u - trials[0].u) <= _FLAT * peaks(log.trial.u)):
        return None
    outputs = np.array([log.of(trial) for trial in trials])
    whole, each = outputs[-1] - outputs[0], rms(np.diff(outputs, axis=0))
    # However slowly a learner goes, a live output moves the same way each time, and towards its reference.
    towards = whole @ log.error(log.trial) / (error * len(whole))
    # Four such steps add up to four times one. Chance gives about one, and more in noise that drifts.
    if rms(np.diff(outputs[-1])) > np.std(outputs[-1]):
        by_chance = rms(whole) <= 1.8 * each and abs(towards) * len(whole) ** 0.5 <= 4 * each
    else:
        by_chance = rms(whole) <= (1.8 if towards > 0.8 * rms(whole) else 2.6) * each
    if by_chance and np.std(outputs) < 2 * _FLAT * error:
        return (
            f"{_capital(log.name)} has not responded in {len(trials)} trials, while the input changed by "
            f"{_peak(trials[-1].u - trials[0].u):.3g}. {remedy} A wide dead band looks the same."
        )
    return None


def _unforeseen(log: _Log) -> str | None:
    """Of a reference's first trial, which has no other to be compared with."""
    if log.earlier or _as_forecast(log):
        return None
    journal, error = log.journal, rms(log.error(log.trial))
    if log.expected is not None:
        if not log.expected.error_of(log.trial) > _UNFORESEEN * log.expected.high:
            return None
        return (
            f"The first RMS error is {log.expected.error_of(log.trial):.3g}, and the tuner expected "
            f"{log.expected.high:.3g} at most. Check the sensor and the log's unit. If they are right, the "
            "model is not: tune again with this log as the measured trial (--trial LOG, or problem.anchored)."
        )
    # A machine under feedback follows any reference, so one that suddenly does not is not being measured.
    firsts = {trial.move: trial for trial in reversed(journal.trials) if not trial.length}.values()
    spreads = (np.std(_columns(journal.moves[trial.move].reference)[:, log.output]) for trial in firsts)
    shares = [
        journal.sizes(trial)[2][log.output] / spread for trial, spread in zip(firsts, spreads, strict=True)
    ]
    if (
        shares
        and np.std(log.reference)
        and error / np.std(log.reference) > max(2 * _UNFORESEEN * max(shares), 0.5)
    ):
        return (
            f"{_capital(log.name)} does not follow this reference at all, though it followed the earlier "
            "ones from their first trial. Check the sensor, the log's unit, and that the machine has the new "
            "reference."
        )
    return None


def _another_zero(log: _Log) -> str | None:
    """Far from zero, as in kelvin, a reference's size says nothing of its task. How far it travels does.

    A machine that starts from zero, or is to hit a few waypoints, may well begin far from its reference.
    """
    wanted = _columns(log.journal.reference)[:, log.output]
    travel, gap = np.ptp(wanted), max(log.y.min() - wanted.max(), wanted.min() - log.y.max())
    if log.earlier or _as_forecast(log) or not travel or log.counts.mean() < 0.5:
        return None
    reach = max(travel, np.ptp(log.y))
    if gap <= _OUT_OF_PROPORTION * reach or np.abs(log.y).min() <= _NOTABLE * reach:
        return None
    return (
        f"{_capital(log.name)} stays between {log.y.min():.4g} and {log.y.max():.4g}, far from its "
        f"reference, which spans {wanted.min():.4g} to {wanted.max():.4g}. Check the log's unit, its zero "
        "and its sign."
    )


def _as_forecast(log: _Log) -> bool:
    return log.expected is not None and log.expected.error_of(log.trial) <= 2 * log.expected.high


def _other_input(journal: Journal, trial: Trial, update: Update) -> str | None:
    """The next input builds on the logged one. A drive that merely saturates is no fault."""
    if np.array_equal(trial.u, trial.asked):
        return None
    applied, asked = (_columns(u)[: trial._acting] for u in (trial.u, trial.asked))
    following = update(dataclasses.replace(trial, u=trial.asked))
    reach = _reach(journal, trial.asked, *([] if following is None else [following]))
    clipped = np.clip(asked, applied.min(axis=0, keepdims=True), applied.max(axis=0, keepdims=True))
    slack = _FLAT * peaks(asked)
    inside = (
        np.maximum(asked.min(axis=0) - applied.min(axis=0), applied.max(axis=0) - asked.max(axis=0)) <= slack
    )
    saturates = (
        inside & (np.ptp(applied, axis=0) > slack) & (peaks(applied - clipped) < _NOTABLE * peaks(applied))
    )
    gaps = np.where(saturates, 0, peaks(applied - asked))
    far = gaps > _FAR * np.where(peaks(asked) > _NOTABLE * reach, peaks(asked), reach)
    for j in np.flatnonzero(far)[:1]:
        return (
            f"The logged {journal.channels.input_named(j)} is up to {gaps[j]:.3g} from the one handed out, "
            f"which reaches {peaks(asked)[j]:.3g}. Check its unit and its column. To ignore it, "
            "leave out u (--input none)."
        )
    return None


def _jump(
    journal: Journal, trial: Trial, update: Update, logs: list[_Log], expected: Expectation | None
) -> str | None:
    """Learning takes ever smaller steps. A large one on a suddenly changed error is a fault.

    A law that predicts its errors widens its steps on purpose, and only after a log that it foresaw.
    """
    if looks_ahead(journal.learner):
        return None
    if not (logs and (earlier := logs[0].earlier)) or (following := update(trial)) is None:
        return None
    usual = np.maximum(_JUMP * _reach(journal, trial.u), 0 if expected is None else 1.2 * expected.next_peak)
    if not (jumps := (peaks(following) > usual) & (usual > 0)).any():
        return None
    inputs = [each.u for each in (*earlier[:1], *earlier[-2:], trial)]
    steps = np.max([peaks(later - before) for before, later in pairwise(inputs)], axis=0)
    jumps &= peaks(following - trial.u) > 1.1 * steps

    def features(error: np.ndarray) -> np.ndarray:
        return np.array([rms(error), *(_peak(np.diff(np.pad(error, (n, 0)), n)) for n in (0, 1, 2))])

    rose = np.any(
        [features(log.error(trial)) > _SUDDEN * features(log.error(earlier[-1])) for log in logs], axis=0
    )
    if jumps.any() and not (rose[0] or journal.learner.law.linear):
        # An adaptive law also grows bolder by itself. The last output again shows by how much.
        unchanged = update(dataclasses.replace(trial, y=earlier[-1].measured[: len(trial.measured)]))
        jumps &= unchanged is not None and peaks(following) > _JUMP * peaks(unchanged)
    for j in np.flatnonzero(jumps & rose.any())[:1]:
        name = journal.channels.input_named(j)
        return (
            f"The error has suddenly changed, and would take the peak of the {name} from "
            f"{peaks(trial.u)[j]:.3g} to {peaks(following)[j]:.3g}. Check the log for an offset, a gap or "
            "another sign, and run the trial again."
        )
    return None


def _reach(journal: Journal, *inputs: np.ndarray) -> np.ndarray:
    """The peak of each input. One that is hardly used is measured by the others."""
    return levelled(peaks(np.concatenate(inputs)), journal.learner._axes.scales[0], _NOTABLE)


def _columns(signal: np.ndarray) -> np.ndarray:
    return signal.reshape(len(signal), -1)


def _peak(signal: np.ndarray) -> float:
    return float(np.abs(signal).max())


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
