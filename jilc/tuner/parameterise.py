"""`parameterise`: the tuner's own map from numbers to learners, for an optimiser of the user's."""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Float

from jilc.checks import Value, in_working_precision
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.tuner.family import Disturbances, Problems, request_for
from jilc.tuner.options import Options
from jilc.tuner.starts import Starts, best_undisturbed, box_around, for_every_task, free_fields, given_starts

_OFF_THE_WALL, _START_TRIALS = 1e-3, 20


def parameterise(
    problem: Problems,
    learner: Starts = None,
    disturbance: Disturbances = None,
    *,
    free: Collection[str] | None = None,
    schedule: bool = False,
    constraint: str = "cap",
) -> tuple[Float[Array, " size"], Callable[[Value], Learner]]:
    """A vector `x0`, and a function `build` that makes a valid learner of every real vector of its shape.

    For Algorithm 1, `build(x)` has a cap and meets condition (19). For any other law, and on several axes,
    its parameters lie in the ranges that `tune` searches. `build` works under `jit`, `vmap` and `grad`, and a
    step of 0.1 suits every entry. `build(x0)` is the learner, after any change that (19) needed. A value at
    the end of its range is moved in by a thousandth of that.

    Nothing here checks the way to the limit, so `certify` the result.

    Args:
        problem: a problem, or a family of them. β_f is its declared bound, or else is sampled.
        learner, free: as for `tune`. Of several starts, the best in an undisturbed run is taken.
        disturbance: if it varies the plant, that widens a sampled β_f.
        schedule: give each step its own values. A field that already has them keeps them in any case.
        constraint: "cap", or "none" to leave (19) out.

    Examples:
        >>> x0, build = jilc.parameterise(jilc.examples.smooth(), jilc.AdaptiveILC(), free=["lam", "gamma"])
        >>> x0.shape, bool(jilc.margin_19(build(x0 - 50), 1.8) > 0)
        ((3,), True)
    """
    if constraint == "observed":
        raise InputError('Only runs can keep constraint="observed". Pass their max_estimate to margin_19.')
    request = request_for(
        problem, disturbance, Options(free=free, schedule=schedule, constraint=constraint), []
    )
    starts = for_every_task(request, given_starts(learner, request.problem, request.surveyed.facts))
    request.warn_of_a_breach(starts)
    start = (
        starts[0]
        if isinstance(learner, Learner)
        else best_undisturbed(request.problem, starts, _START_TRIALS)
    )
    box = box_around(request, start, free_fields(request, start))
    box = box.per_step(box.origin)
    paces = box.paces
    x0 = scipy.special.logit(box.origin.clip(_OFF_THE_WALL, 1 - _OFF_THE_WALL)) / paces

    def build(x: Value) -> Learner:
        x = jnp.asarray(x, float)
        if x.shape != x0.shape:
            raise InputError(f"x has shape {x.shape}, but x0 has {x0.shape}. Map over several with jax.vmap.")
        return in_working_precision(box).learner(jax.nn.sigmoid(x * paces.astype(x.dtype)))

    return jnp.asarray(x0, float), build
