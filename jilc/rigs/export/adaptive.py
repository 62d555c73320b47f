"""The parameters and the state of Algorithm 1 on one axis, as `c/adaptive.c` reads them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import in_working_precision
from jilc.learners.alignment import Aligned
from jilc.learners.q_filter import low_pass
from jilc.learners.released import own_state
from jilc.rigs.export.parts import Member, Part, Target, collapsed, coming_factors
from jilc.rigs.export.rows import Rows
from jilc.rigs.journal import Journal
from jilc.rigs.learning import aligned_for


def adaptive_part(journal: Journal, state: PyTree, target: Target) -> Part:
    aligned, factors = aligned_for(journal, -1), coming_factors(journal.learner, state)
    task, law, filters, state = aligned.task, aligned.learner, [], own_state(state)
    while law is not law.law:
        filters.append((law.cutoff, law.order))  # type: ignore[attr-defined]
        law, state = law.learner, own_state(state.inner)  # type: ignore[attr-defined]
    # An output's own delay leaves the last rows without an error, so they never act.
    lag = task.axes.lags.outputs[0]
    count = task.size - lag
    width = min(getattr(law, "band", None) or count, count) - 1
    kept = np.arange(count)[:, None] >= np.arange(width, -1, -1)[None]
    target.require_room(entries := int(kept.sum()))

    read = {name: np.asarray(x, float)[:count] for name, x in _read(Aligned(law, task), state).items()}
    theta = read.pop("theta")[:, -width - 1 :][kept]
    past, compared = read.pop("past"), int(read.pop("measured").sum())
    constants = {name: collapsed(x) for name, x in read.items() if name != "start_last_input"}
    constants |= {
        "slowing": collapsed(factors.T[:count]).T,
        "input_scale": np.asarray(task.axes.scales[0], float),
        "output_scale": np.asarray(task.axes.scales[1], float),
        "start_theta": theta,
        "start_last_input": read["start_last_input"],
        "start_past_errors": past,
    }
    macros = {
        "ROWS": count,
        "WIDTH": width,
        "DELAY": task.delay + lag,
        "ERRORS": read["error_weights"].shape[1],
        "PAST": past.shape[1],
        "STAGES": len(factors),
        "FILTERED": task.size if filters else 0,
        "START_COMPARED": compared,
    }
    members = (
        Member("theta", "The estimate of the lifted plant, row after row.", entries),
        Member("last_input", "The input of the last trial.", count),
        Member("past_errors", "At each step, those of the last trials.", past.size),
        Member("step", "Room for the update.", task.horizon),
        Member("compared", "How many errors the last trial measured.", integer=True),
    )
    own = Part(("adaptive.c",), macros, constants, members, 5 * entries)
    return _filter_part(filters, task.size, target) + own if filters else own


@jax.jit
def _read(aligned: Aligned, state: Any) -> dict[str, Array]:
    """Each has a row for each step."""
    law: Any
    law, task = in_working_precision((aligned.learner, aligned.task))
    steps, estimate = law._steps(task), state.estimate
    mu1, mu2, lam, epsilon, cap = (
        steps.by_input(x).ravel() for x in (law.mu1, law.mu2, law.lam, law.epsilon, law.theta_max)
    )
    gamma = jnp.stack([steps.shared(weight).ravel() for weight in law.gamma], axis=1)
    latest = gamma[:, :2].sum(axis=1, keepdims=True)  # Both γ₁ and γ₂ weigh the latest error.
    first, rows = steps.diagonal(law.theta0).ravel(), jnp.arange(steps.count)[:, None]
    below = steps.storage.entries_of(estimate.below, rows, rows - jnp.arange(steps.width, 0, -1)[None])
    older = state.older_errors if len(state.older_errors) else estimate.e[None]
    return {
        "retention": mu1 / (mu1 + mu2),
        "adaptation": 1 / (mu1 + mu2),
        "first_diagonal": first,
        "least_share": epsilon if law.axes else epsilon / jnp.abs(first),
        "cap": cap,
        "error_weights": jnp.hstack([latest, gamma[:, 2:]]) / gamma[:, :1],
        "price": lam / gamma[:, 0] ** 2,
        "weight": steps.weights().ravel(),
        "theta": jnp.hstack([below[:, :, 0, 0, 0], estimate.diagonal[:, 0, 0, :]]),
        "start_last_input": estimate.u.ravel(),
        "past": older[:, :, 0, 0].T,
        "measured": jnp.broadcast_to(estimate.measured.ravel(), steps.count),
    }


_low_pass = jax.jit(low_pass, static_argnums=2)


def _filter_part(filters: list[tuple[Any, int]], size: int, target: Target) -> Part:
    """Q - I. The filters are symmetric and commute, so a row is their response to an impulse."""

    def blocks(numbers: np.ndarray) -> np.ndarray:
        filtered = impulses = (np.arange(size)[:, None, None] == numbers).astype(float)
        for cutoff, order in filters:
            filtered = np.asarray(_low_pass(filtered, cutoff, order))
        return (filtered - impulses).transpose(2, 0, 1)

    rows = Rows(target)
    rows.add(blocks, size, 1)
    return rows.part()
