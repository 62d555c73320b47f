"""Which sources of uncertainty make a study's spread: Sobol's indices, by drawing one source again at a time.

The estimators are those of Saltelli and others (2010) for a source alone, and of Jansen (1999) for its total.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jilc.checks import in_working_precision, leaf_names
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Disturbance, Realization, Source, as_key, levels_for, source_keys
from jilc.simulation.fast.batch import Job, Progress, choose_lanes, evaluate
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.studies.statistics import Estimate

SCALES = {"linear": "the final RMS error", "log": "the log of the final RMS error", "rank": "the runs' ranks"}
_FIELDS = {source: source.name.lower() for source in Source if source != Source.PARAMS} | {
    Source.CUT: "short"
}
_MOST_ENTRIES, _RESAMPLES = 8, 1000


class Share(NamedTuple):
    """Of the variance: what a source explains `alone`, and its `total`, with what it does beside others."""

    total: Estimate
    alone: Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `Study.sensitivity` returns.

    Attributes:
        shares: the `total` and `alone` share of each source, with 95% intervals, the largest total first. A
            source is a field of the `Disturbance`, such as "w", or a parameter, such as "plant.mass". The
            total is the share of the variance that would go, on average, if that source were fixed.
        scale: whose variance that is: of the final RMS error ("linear"), of its "log", or of its "rank".
        samples: how many runs were made for each source.
    """

    shares: dict[str, Share]
    scale: str
    samples: int

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        rows = [
            {"source": name, "total": share.total._asdict(), "alone": share.alone._asdict()}
            for name, share in self.shares.items()
        ]
        return {"scale": self.scale, "samples": self.samples, "ranking": rows}

    def plot(self, ax: Any = None) -> Any:
        """Draw each source's shares with their intervals, and return the axes."""
        from jilc.plots.sensitivity import draw_shares

        return draw_shares(self.shares, SCALES[self.scale], ax)

    def __repr__(self) -> str:
        def percent(share: Estimate) -> str:
            return "{:.1%} ({:.1%} to {:.1%})".format(*share)

        rows = (f"{name}: {percent(x.total)}, alone {percent(x.alone)}" for name, x in self.shares.items())
        return "\n".join([f"Shares of the variance of {SCALES[self.scale]}:", *rows])


class _RedrawingJob(Job):
    """A point has a flag for each of `sources`, and then for each entry of the plant's parameters."""

    sources: tuple[Source, ...] = eqx.field(static=True)

    @property
    def shares_draws(self) -> bool:
        return False

    def measure(self, learner: Learner, run: Run) -> Array:
        return run.rms_error[-1]

    def draw(self, point: Array, keys: PRNGKeyArray, trials: int) -> Realization:
        (problem, _, disturbance), again = in_working_precision(self.at(point)), point > 0
        assert isinstance(disturbance, Disturbance)

        def one(key: PRNGKeyArray) -> Realization:
            usual, other = source_keys(key), source_keys(jax.random.fold_in(key, len(Source)))
            chosen = {
                each: jnp.where(again[i], other[each], usual[each]) for i, each in enumerate(self.sources)
            }
            drawn = disturbance.replace(params=None).drawn(problem, trials, usual | chosen)
            if disturbance.params is not None:
                centre = problem.plant.params if drawn.params is None else drawn.params
                old, new = (disturbance.units(centre, each[Source.PARAMS]) for each in (usual, other))
                flags = jnp.split(again[len(self.sources) :], np.cumsum([x.size for x in old])[:-1])
                units = [jnp.where(f.reshape(a.shape), b, a) for f, a, b in zip(flags, old, new, strict=True)]
                params = disturbance.spread(centre, units)
                drawn = Realization(drawn.w, drawn.delta, drawn.noise, params, drawn.lengths)
            return in_working_precision(drawn)

        return one(keys[0]) if len(keys) == 1 else jax.vmap(one, out_axes=-1)(keys)


def sensitivity(
    problem: Problem,
    learner: Learner,
    disturbance: Disturbance,
    trials: int,
    samples: int,
    seed: int,
    scale: str | None,
    progress: Progress | None,
) -> Sensitivity:
    """Every argument is already checked."""
    sources, flags = _sources(problem, disturbance)
    job, each = _RedrawingJob(problem, learner, disturbance, sources), np.array(list(flags.values()), float)
    lanes, errors = choose_lanes(job, trials, samples), []
    points = [0 * each[0], each.max(axis=0), *each]
    for point in points:
        errors.append(evaluate(job, point[None], as_key(seed), samples, trials=trials, lanes=lanes)[0])
        if progress is not None:
            progress(len(errors) / len(points), "drawing each source again")
    scale, values = _on_scale(np.array(errors, float), scale)
    rng = np.random.default_rng(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        resampled = [_indices(values[:, rng.integers(samples, size=samples)]) for _ in range(_RESAMPLES)]
    found = np.clip([_indices(values), *np.nanquantile(resampled, (0.025, 0.975), axis=0)], 0, 1).T
    shares = {
        name: Share(*(Estimate(*x) for x in row)) for name, row in zip(flags, found.tolist(), strict=True)
    }
    return Sensitivity(dict(sorted(shares.items(), key=lambda item: -item[1].total.value)), scale, samples)


def _sources(problem: Problem, disturbance: Disturbance) -> tuple[tuple[Source, ...], dict[str, np.ndarray]]:
    """The signals that are random; and by name, the point that draws one of them or one parameter again."""

    def is_drawn(level: Any) -> bool:
        return any(callable(leaf) or np.any(leaf) for leaf in jax.tree.leaves(level))

    sources = tuple(source for source, name in _FIELDS.items() if is_drawn(getattr(disturbance, name)))
    owners, params = [_FIELDS[source] for source in sources], problem.plant.params
    if disturbance.params is not None:
        levels = jax.tree.leaves(levels_for(disturbance.params, params))
        for name, leaf, level in zip(leaf_names(params), jax.tree.leaves(params), levels, strict=True):
            varies = np.broadcast_to(level, leaf.shape).astype(bool) & eqx.is_inexact_array(leaf)
            apart = leaf.size > 1 and varies.sum() <= _MOST_ENTRIES
            owners += [
                entry_name(name, at if apart else ()) * bool(varies[at]) for at in np.ndindex(leaf.shape)
            ]
    return sources, {name: np.array(owners) == name for name in dict.fromkeys(owners) if name}


def entry_name(name: str, at: tuple[int, ...] = ()) -> str:
    """Of a parameter of the plant, or of one of its entries."""
    return f"plant.{name}" + "".join(f"[{i}]" for i in at)


def _on_scale(errors: np.ndarray, scale: str | None) -> tuple[str, np.ndarray]:
    finite = bool(np.isfinite(errors).all())
    scale = scale or ("linear" if finite else "rank")
    if not finite and scale != "rank":
        raise InputError('Some runs diverged, so the error has no variance. Pass scale="rank".')
    if (errors[:2] == errors[0, 0]).all():
        raise InputError(
            f"Every run ends with an RMS error of {errors[0, 0]:.3g}, so there is no spread to explain. "
            "Study fewer trials."
        )
    if scale == "rank":
        return scale, scipy.stats.rankdata(errors).reshape(errors.shape)
    return scale, np.log(errors + np.finfo(float).tiny) if scale == "log" else errors / errors.max()


def _indices(values: Float[np.ndarray, "points samples"]) -> Float[np.ndarray, "2 sources"]:
    """The rows are the study's runs, those with all drawn again, and those with one source drawn again."""
    changes, other = values[2:] - values[:1], values[1:2] - values[:2].mean()
    return np.array([np.mean(changes**2, axis=1) / 2, np.mean(other * changes, axis=1)]) / values[:2].var()
