"""The options of a tuning, listed once. `tune`, `compare`, specs and the commands are built from it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from jilc.checks import check_growth_limit, choice, count, instance, real
from jilc.errors import InputError
from jilc.simulation.disturbance import as_key
from jilc.tuner.goal import OBJECTIVES, OVER, Objective
from jilc.tuner.stand_in import StandIn

Result = TypeVar("Result")

OF_ONE_LAW = ("free", "schedule", "advise")
"""The options that `compare` does not take."""

_GOAL, _LIMITS, _SEARCH = "What to minimise", "Limits to keep", "The search"


def _option(default: Any, written: Any, heading: str, text: str) -> Any:
    """`written` is its type in a spec and on the command line."""
    return dataclasses.field(default=default, metadata={"written": written, "heading": heading, "help": text})


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """Making one checks every value, and fills in those for which None stands."""

    trials: int = _option(50, int, _GOAL, "How many trials to learn from before the error is scored.")
    objective: Objective = _option("final_rms", str, _GOAL, f"The error to score: {', '.join(OBJECTIVES)}.")
    over: str | None = _option(
        None, str, _GOAL, "How to average the runs: geometric (the default), mean, or tail (the worst tenth)."
    )
    constraint: str = _option(
        "cap",
        str,
        _LIMITS,
        "How Algorithm 1 keeps condition (19): cap (by capping its estimate, which allows a guarantee), "
        "observed (only on the estimates seen in simulation), or none. With none, no law need pass its "
        "convergence test or last through the rehearsal, and the result says how many trials it is good for.",
    )
    growth_limit: float | None = _option(
        2.0, float, _LIMITS, "Keep every trial's RMS error below this multiple of the first trial's."
    )
    peak_input: Any = _option(
        None,
        float,
        _LIMITS,
        "Reject learners whose input exceeds this size. Default: weigh it against the error.",
    )
    anneal_limit: float = _option(
        100.0,
        float,
        _LIMITS,
        "The largest factor by which annealing may slow learning, and the following of drift.",
    )
    look_ahead: int = _option(4, int, _LIMITS, "Check the limits over this many times the scored trials.")
    trust_model: bool = _option(
        False, bool, _LIMITS, "Take a fitted plant as it is: without its plausible models, or its warnings."
    )
    free: Collection[str] | None = _option(
        None, list[str], _SEARCH, "The parameters to tune, such as lam,gamma. Default: the law's usual ones."
    )
    method: str = _option("auto", str, _SEARCH, "The optimiser: gradient, evolution, or auto to choose.")
    schedule: bool = _option(False, bool, _SEARCH, "Tune a separate value for every time step of the trial.")
    anneal: bool = _option(
        False, bool, _SEARCH, "Also tune how learning slows down from trial to trial, against noise."
    )
    budget: float = _option(1.0, float, _SEARCH, "How much to simulate, as a multiple of the usual amount.")
    advise: bool = _option(True, bool, _SEARCH, "If the result is poor, briefly try other laws and options.")
    seed: int = _option(0, int, _SEARCH, "The seed of the random draws. The same seed gives the same result.")

    def __post_init__(self) -> None:
        choice("method", self.method, ("auto", "gradient", "evolution"))
        choice("constraint", self.constraint, ("cap", "observed", "none"))
        as_key(self.seed)
        if not (own := callable(self.objective)):
            choice("objective", self.objective, OBJECTIVES)
        over = ("mean" if own else "geometric") if self.over is None else self.over
        checked: dict[str, Any] = {"over": choice("over", over, OVER)}
        checked["budget"] = float(real("budget", self.budget, sign="positive"))
        checked["anneal_limit"] = float(real("anneal_limit", self.anneal_limit))
        if checked["anneal_limit"] <= 1:
            raise InputError(f"anneal_limit is a factor, and must be above 1, but is {self.anneal_limit:g}.")
        instance(
            "anneal", self.anneal, (bool, np.bool_), "True or False (a learner holds the factors themselves)"
        )
        for name in ("trials", "look_ahead"):
            checked[name] = count(name, getattr(self, name), 1)
        for name in ("growth_limit", "peak_input"):
            limit = getattr(self, name)
            ranks = (0, 1) if name == "peak_input" else (0,)
            checked[name] = real(name, np.inf if limit is None else limit, ranks, "positive", infinite=True)
        check_growth_limit(checked["growth_limit"])
        vars(self).update(checked)


FIELDS = {field.name: field for field in dataclasses.fields(Options)}


def taking_options(
    positional: str, without: Collection[str] = (), **defaults: Any
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Give a function an argument for each option, and pass them to it together, as `options`.

    `positional` names the arguments that may be given by position, in order. The options' help is added
    to the docstring, where a line reads `options`.
    """
    fields = {name: field for name, field in FIELDS.items() if name not in without}
    keyword, either = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        own = inspect.signature(function)
        named = {
            name: inspect.Parameter(name, keyword, default=defaults.get(name, f.default), annotation=f.type)
            for name, f in fields.items()
        } | {name: each for name, each in own.parameters.items() if name != "options"}
        first = [named.pop(name).replace(kind=either) for name in positional.split()]
        signature = own.replace(parameters=[*first, *named.values()])

        @functools.wraps(function)
        def wrapped(*arguments: Any, **keywords: Any) -> Result:
            given = signature.bind(*arguments, **keywords).arguments
            if isinstance(given["problem"], StandIn):
                return given.pop("problem").through(wrapped, **given)
            chosen = {name: given.pop(name) for name in fields if name in given}
            return function(**given, options=Options(**defaults | chosen))

        described = "".join(f"    {name}: {field.metadata['help']}\n" for name, field in fields.items())
        wrapped.__doc__ = (inspect.getdoc(function) or "").replace("    options\n", described)
        wrapped.__signature__ = signature  # type: ignore[attr-defined]
        del wrapped.__wrapped__  # Or the API reference would show the function without its options.
        return wrapped

    return decorate
