"""The two kinds of model that are fitted on several axes: a linear one, and a plant of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jilc.fitting.data import records as logs
from jilc.fitting.data.records import Record
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.nonlinear.own import fit_own
from jilc.fitting.path_search import Row, Search, start_of
from jilc.fitting.validation.prediction import WARM_UP, free_run
from jilc.fitting.validation.uncertainty import MEMBERS, plausible
from jilc.plants.base import Plant
from jilc.plants.channels import Channels
from jilc.plants.linear.systems import Matrices

_MOST_SEARCHED = 6000


class Model(NamedTuple):
    """A plant, and the params of plausible ones, stacked. `models` is None if the fit is exact."""

    plant: Plant
    models: Any


def of_own_plant(
    plant: Plant,
    leaves: tuple[int, ...],
    records: Sequence[Record],
    controller: Matrices | None,
    rng: np.random.Generator,
) -> Model:
    solution = fit_own(plant, leaves, records, 0, controller, rng)
    return Model(
        solution.objective.plant(solution.z), None if solution.exact else plausible([solution], rng)[0]
    )


def linear(
    records: Sequence[Record],
    channels: Channels,
    order: int | None,
    delays: tuple[int, ...] | None,
    dt: float | None,
    controller: Matrices | None,
    rng: np.random.Generator,
    tell: Callable[[float, str], None],
) -> Model:
    u, y = logs.inputs(records), logs.outputs(records)
    trials, outputs = are_trials(records), range(len(channels.outputs))

    def own(records: Sequence[Record], i: int) -> list[Record]:
        return [
            Record((x - u.mean(0)) / u.std(0), (z[:, i] - y[:, i].mean()) / y[:, i].std()) for x, z in records
        ]

    def in_units(row: Row, i: int) -> Row:
        gains = (y[:, i].std() / u.std(0))[[late is not None for late in row.delays]]
        row = row._replace(weights=np.append(row.weights[:-1] * np.repeat(gains, row.order), row.weights[-1]))
        level = (
            y[:, i].std() * row.weights[-1]
            + y[:, i].mean() * row.den.sum()
            - row.numerators().sum(0) @ u.mean(0)
        )
        return row._replace(weights=np.append(row.weights[:-1], level))

    def plant_of(rows: Sequence[Row]) -> Plant:
        rows = [in_units(row, i) for i, row in enumerate(rows)]
        # The mean of unrelated starts is no state that the plant was ever in.
        starts = [
            np.mean([start_of(row, x, z[:, i]) for x, z in records[: None if trials else 1]], axis=0)
            for i, row in enumerate(rows)
        ]
        size = max(row.states for row in rows)
        parts = {"a": [row.den[1:] for row in rows], "b": [row.numerators() for row in rows], "x0": starts}
        params = {
            k: np.stack([np.pad(x, [(0, size - len(x)), *[(0, 0)] * (x.ndim - 1)]) for x in xs])
            for k, xs in parts.items()
        }
        return LinearPaths(
            params | {"c": np.array([row.weights[-1] for row in rows])}, dt, _channels=channels
        )

    # Under a controller, a force that the log does not show makes a free run drift. Differences do not.
    shown, found = _first_samples(records, _MOST_SEARCHED), []
    for step, differences in enumerate(emphases := (0,) if controller is None else (0, 1, 2)):
        searches, rows = [Search(own(records, i), differences) for i in outputs], []
        for i, search in enumerate(searches):
            tell(0.8 * (step + i / len(outputs)) / len(emphases), f"fitting {channels.outputs[i]}")
            row = Search(own(shown, i), differences).best(order, delays)
            rows.append(search.polished(search.rated(row.den, row.delays)))
        errors = [(z - run_from(plant_of(rows), x, z, len(z), controller)) / y.std(0) for x, z in records]
        found.append((logs.rms(np.concatenate(errors)), searches, rows))
    error, searches, rows = min(found, key=lambda each: each[0])
    if error < 1e-9:
        return Model(plant_of(rows), None)
    tell(0.9, "drawing plausible models")
    draws = zip(
        *(search.drawn(row, MEMBERS - 1, rng) for search, row in zip(searches, rows, strict=True)),
        strict=True,
    )
    members = [plant_of(each).params for each in (rows, *draws)]
    return Model(plant_of(rows), jax.tree.map(lambda *leaves: np.stack(leaves), *members))


def are_trials(records: Sequence[Record]) -> bool:
    return all(
        logs.are_trials([Record(u, y[:, i]) for u, y in records]) for i in range(records[0].y.shape[1])
    )


def _first_samples(records: Sequence[Record], samples: int) -> list[Record]:
    kept = records[: max(1, samples // 300)]
    return logs.shortened(kept, [min(len(y), samples // len(kept)) for _, y in kept])


def warm_up(plant: Plant) -> int:
    """How many samples of an unseen record set its initial state."""
    return WARM_UP + 3 * plant.params["a"].shape[1] if isinstance(plant, LinearPaths) else WARM_UP


def run_from(
    plant: Plant, u: np.ndarray, y: np.ndarray, known: int, controller: Matrices | None = None
) -> np.ndarray:
    """A free run from the start that the first `known` samples of y show. A controller pulls it towards y."""
    loop, calm = None if controller is None else (y, controller), np.zeros(y.shape[1])
    if not isinstance(plant, LinearPaths):
        return free_run(
            plant, u, np.mean((y[:known] - free_run(plant, u, calm, loop)[:known])[:WARM_UP], axis=0), loop
        )
    # The run is linear in the start. Of starts that explain the samples alike, it takes the nearest to the
    # usual.
    x0, usual = plant.params["x0"], free_run(plant, u, calm, loop)
    sizes = np.broadcast_to(np.where(y.std(0) > 0, y.std(0), 1)[:, None], x0.shape).ravel()
    moved = (plant.with_params(plant.params | {"x0": x0 + push.reshape(x0.shape)}) for push in np.diag(sizes))
    slopes = np.stack([free_run(each, u, calm, loop) - usual for each in moved], axis=-1)
    if not np.isfinite(slopes).all():
        return usual
    scales = sizes.reshape(x0.shape)[None, :, 0]
    matrix, miss = (
        (slopes[:known] / scales[..., None]).reshape(-1, x0.size),
        ((y[:known] - usual[:known]) / scales).ravel(),
    )
    shift = np.linalg.lstsq(matrix, miss, rcond=1e-10)[0]
    # A start that noise alone could have moved so far is the usual one, as in repeated trials.
    explained = logs.rms(miss - matrix @ shift) * np.sqrt(len(miss) / max(len(miss) - x0.size, 1))
    return usual if logs.rms(miss) < 1.5 * explained else usual + slopes @ shift
