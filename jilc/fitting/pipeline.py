"""From prepared records to a `Fit`: fit, check, refit if need be, draw plausible models, and diagnose.

A built-in model is fitted to one output at a time. A plant of the user's own is fitted to all at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jilc.checks import leaf_names
from jilc.fitting.data.paths import Paths, latest, leading, soonest
from jilc.fitting.data.preparation import Logs
from jilc.fitting.data.records import are_trials, inputs, outputs, rms, size_of
from jilc.fitting.data.selection import MOST_FITTED, shortened, unseen_inputs
from jilc.fitting.findings import Findings, OutputFindings, Runs, error_of, step_noise, thinned
from jilc.fitting.models.general import Params, used_inputs
from jilc.fitting.models.saved import as_linear_paths, on_one_axis
from jilc.fitting.models.stacked import StackedModel, stacked
from jilc.fitting.nonlinear.own import fit_own
from jilc.fitting.nonlinear.search import Progress, Wanted
from jilc.fitting.patience import hurried, patience
from jilc.fitting.result import Fit
from jilc.fitting.validation.choice import Choice, Option, choose
from jilc.fitting.validation.diagnosis import Part, diagnose
from jilc.fitting.validation.split import Split
from jilc.fitting.validation.uncertainty import disturbance_of, spread_of
from jilc.plants.base import Plant
from jilc.plants.channels import Channels

_MOST_SHOWN = 100_000

Chooser = Callable[[Split, np.random.Generator, Progress], Choice]


class Own(NamedTuple):
    """A plant of the user's own.

    Attributes:
        free: the positions, among the leaves of its params, of those to fit.
        paths: the one that leads each output.
        added_delay: the dead time that was put in front of it.
    """

    plant: Plant
    free: tuple[int, ...]
    paths: Paths
    added_delay: int | tuple[int, ...]

    def choose(self, split: Split, rng: np.random.Generator, report: Progress) -> Choice:
        """Only the start of a record has a known state, so a long log gives its first samples."""
        report(0.0, "fitting the plant's parameters")
        records = split.kept
        if size_of(records) > MOST_FITTED:
            records = shortened(records, [min(len(y), MOST_FITTED // len(records)) for _, y in records])
        solution = fit_own(self.plant, self.free, records, self.paths, split.controller, rng)
        return Choice(Option([solution], frozenset(), np.nan, split.scored(solution)), split)


def fitted(
    logs: Logs,
    model: Own | Wanted,
    channels: Channels,
    share: float,
    rng: np.random.Generator,
    report: Progress,
) -> Fit:
    """`share` of the data is held out."""
    delay = latest(model.paths) if isinstance(model, Own) else max(model.delays or [0])
    split = Split.of(logs.records, share, logs.separate, delay, logs.controller)
    if isinstance(model, Own):
        parts = [_part(model.choose, split, rng, report)]
        members = saved = parts[0].spread.members
        first, paths, added = parts[0].first.plant, model.paths, model.added_delay
        free = tuple(leaf_names(model.plant.params)[i] for i in model.free)
    else:
        parts, count = [], len(channels.outputs)
        chooser, rechooser = (
            functools.partial(choose, x, logs.dt) for x in (model, model._replace(drift=False))
        )
        for i, name in enumerate(channels.outputs):
            patience().share_among(count - i)
            own = _within(report, i / count, 1 / count, name)
            parts.append(_part(chooser, split.of_output(i), rng, own, rechooser))
        stacks = _stacks([part.spread.members for part in parts], channels)
        members, saved, paths = list(stacks), _saved(stacks, parts), leading(stacks[0].timing())
        first, added, free = _stacks([[part.first.plant] for part in parts], channels)[0], 0, ()
    held_out = [runs for part in parts for runs in part.held_out]
    if split.controller is not None and len(parts) > 1:  # Each part has closed only its own loop.
        held_out = split.held_out(first, np.concatenate([step_noise(part.first.errors) for part in parts]))
    u, size = inputs(logs.records), (len(logs.records), size_of(logs.records))
    each, ranges = _of_each_output(logs, parts, held_out, paths), np.array([u.min(axis=0), u.max(axis=0)])
    findings = Findings(each, ranges, logs.dt, size, free, added, logs.same_row, logs.controller)
    result = Fit(saved[0], disturbance_of([part.spread for part in parts], saved, split.kept), (), findings)
    messages = diagnose(result, parts, members, split, unchecked=bool(share and not split.checks))
    report(1.0, "done")
    return dataclasses.replace(result, warnings=(*patience().notices, *logs.notices, *messages))


def _within(report: Progress, start: float, length: float, title: str) -> Progress:
    return lambda fraction, text: report(start + length * fraction, f"{title}: {text}")


def _part(
    chooser: Chooser,
    split: Split,
    rng: np.random.Generator,
    report: Progress,
    rechooser: Chooser | None = None,
) -> Part:
    """`rechooser` fits all the data, if that is needed."""
    chosen = chooser(split, rng, report)
    report(0.8, "checking on held-out data")
    first, held_out, split = chosen.option.solutions[0], chosen.option.held_out, chosen.split
    runs, spreads = split.fitted(first), outputs(split.kept).std(axis=0)
    if (whole := split.whole) is not None:
        unseen, each = unseen_inputs(split.kept, whole.kept), zip(held_out, runs, spreads, strict=True)
        surprised = any(_shows_more(*output, chosen.closest) for output in each)
        if unseen or (surprised and not hurried()):
            again = (rechooser or chooser)(whole, rng, _within(report, 0.8, 1 / 8, "on all the data"))
            other = again.option.solutions[0]
            new, old = (rms([*map(error_of, x)] / spreads) for x in (split.scored(other), held_out))
            better = new < old and again.option.flaws <= chosen.option.flaws
            if (surprised and better) or unseen & used_inputs(other.plant):
                chosen, split, runs = (
                    again._replace(refitted=True, drift=chosen.drift),
                    whole,
                    whole.fitted(other),
                )
    report(0.9, "drawing plausible models")
    spread = spread_of(chosen.option.solutions, are_trials(split.kept), rng, chosen.others)
    return Part(chosen, split, first, runs, held_out, spread)


def _shows_more(held_out: Runs, fitted: Runs, spread: float, closest: float) -> bool:
    """Whether the held-out data show the plant in a way that the others do not, and so must be fitted too.

    They may have surprised the chosen model, or ruled out one that came far closer to the other data.
    """
    there, here = error_of(held_out), error_of(fitted)
    return (there > 2 * here or here > 3 * closest) and there > 0.02 * spread


def _stacks(by_output: Sequence[Sequence[Plant]], channels: Channels) -> list[StackedModel]:
    """An output that was fitted exactly has only one model, which all the stacks share."""
    rows = cast(Sequence[Sequence[StackedModel]], by_output)
    return [stacked([each[k % len(each)] for each in rows], channels) for k in range(max(map(len, rows)))]


def _saved(stacks: Sequence[StackedModel], parts: Sequence[Part]) -> list[Plant]:
    """Each in the simplest form that holds it."""
    model = stacks[0]
    if not model.channels.several:
        return list(map(on_one_axis, stacks))
    if model.params.keys() == {"A", "B", "c", "x0", "before"}:
        return [as_linear_paths(each, [part.split.typical for part in parts]) for each in stacks]
    early = [(part.spread.members, _earlier_start(part)) for part in parts]
    rows = [[each.with_params(each.params | start) for each in members] for members, start in early]
    return [each.held(waiting=False) for each in _stacks(rows, model.channels)]


def _earlier_start(part: Part) -> Params:
    """The fit's runs begin once the last path has arrived. The plant must answer the first one too."""
    model = cast(StackedModel, part.spread.members[0]).held(waiting=False)
    paths, noise = model.structures[0].paths, step_noise(part.choice.option.solutions[0].errors)
    if soonest(paths) == latest(paths):
        return {}
    starts = (
        part.split.start(model, record, latest(paths) + 200, noise) for record in part.split.typical[:8]
    )
    return jax.tree.map(lambda *each: np.mean(each, axis=0), *(x.params(("x0", "before")) for x in starts))


def _of_each_output(
    logs: Logs, parts: Sequence[Part], held_out: Sequence[Runs], paths: Paths
) -> tuple[OutputFindings, ...]:
    y, found = outputs(logs.records), []
    stride = math.ceil(y.shape[1] * max([len(y), *(len(x.measured) for x in held_out[0])]) / _MOST_SHOWN)
    pairs = (pair for part in parts for pair in zip(part.fitted, part.spread.gains, strict=True))
    for i, (runs, gain) in enumerate(pairs):
        shown, extent = (thinned(runs, stride), thinned(held_out[i], stride)), (y[:, i].min(), y[:, i].max())
        missed = None if logs.tracking_errors is None else logs.tracking_errors[i]
        found.append(
            OutputFindings(*shown, paths[i].delay, (float(extent[0]), float(extent[1])), gain, missed)
        )
    return tuple(found)
