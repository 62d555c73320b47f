"""Fit seeded machines of many kinds, and check what each fit says of itself.

The saved model runs on three fresh inputs. Its error there is compared with the one that the fit reported,
and with that of the least-squares ARX model that does best on the same held-out data. The true input gain is
compared with the stated one, in stated standard deviations.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
from fit_collection import KINDS, Machine, Run, run

import jilc


class Outcome(NamedTuple):
    summary: dict
    fresh: float
    arx: float
    true_gain: float
    true_delay: int

    @property
    def reported(self) -> float:
        return self.summary["validation_rmse"]

    @property
    def deviations(self) -> float:
        """Before its dead time is over, the true gain is zero."""
        gain = self.summary["input_gain"]
        truth = self.true_gain * (self.summary["delay"] >= self.true_delay)
        return abs(truth / gain["typical"] - 1) / max(gain["doubt"], 1e-12)


def rms(error: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean(np.square(error))), nan=np.inf, posinf=np.inf))


class Arx(NamedTuple):
    """den·y = num·u + offset, by least squares."""

    num: np.ndarray
    den: np.ndarray
    offset: float

    @classmethod
    def of(cls, u: np.ndarray, y: np.ndarray, order: int, delay: int) -> "Arx":
        t = np.arange(order + delay, len(y))
        lags = t[:, None] - np.arange(1, order + 1)[None]
        found = np.linalg.lstsq(np.column_stack([-y[lags], u[lags - delay], np.ones(len(t))]), y[t])[0]
        return cls(np.r_[np.zeros(delay + 1), found[order:-1]], np.r_[1, found[:order]], found[-1])

    def error(self, machine: Machine, log: Run) -> np.ndarray:
        """Of a run from rest, under the same controller if there is one."""
        offset = np.full(len(log.y), self.offset)
        if machine.gains is None:
            driven = scipy.signal.lfilter(self.num, 1, log.u) + offset
            return log.y - scipy.signal.lfilter(1, self.den, driven)
        p, d = machine.gains
        loop = np.convolve(self.num, [p + d, -d])
        driven = scipy.signal.lfilter(loop, 1, log.reference) + offset
        return log.y - scipy.signal.lfilter(1, np.polynomial.polynomial.polyadd(self.den, loop), driven)


def best_arx(machine: Machine, log: Run) -> Arx:
    """It is told the true dead time, which the fit is not."""
    kept = 3 * len(log.y) // 4
    models = [Arx.of(log.u[:kept], log.y[:kept], order, machine.delay) for order in range(1, 11)]
    with np.errstate(all="ignore"):
        return min(models, key=lambda model: rms(model.error(machine, log)[kept:]))


def saved_error(fit: jilc.Fit, log: Run) -> np.ndarray:
    if log.reference is None:
        return log.y - fit.predict(log.u[:-1])
    return log.y - np.asarray(jilc.respond(fit.problem(log.reference), np.zeros(len(log.u) - 1)))


def trial(name: str, seed: int) -> Outcome:
    rng = np.random.default_rng([seed, *name.encode()])
    machine = KINDS[name](rng)
    noise = machine.noise * run(machine, rng, 0.0).y.std()
    log, *fresh = (run(machine, rng, noise) for _ in range(4))
    loop = {}
    if machine.gains is not None:
        p, d = machine.gains
        loop = {"feedback": jilc.Feedback.pid(p, 0.0, d, dt=1.0), "reference": log.reference}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        jilc.save(Path(folder, "plant.json"), jilc.fit((log.u, log.y), dt=1.0, seed=seed, **loop))
        fit, arx = jilc.load(Path(folder, "plant.json")), best_arx(machine, log)
        ours = rms(np.concatenate([saved_error(fit, each) for each in fresh]))
        theirs = rms(np.concatenate([arx.error(machine, each) for each in fresh]))
    return Outcome(fit.summary(), ours, theirs, log.gain, int(machine.delay))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=list(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    jilc.configure()
    outcomes = []
    print("machine              seed model     order delay fresh/reported fresh/ARX gain ± off by seconds")
    for name, seed in ((name, seed) for name in arguments.kinds for seed in arguments.seeds):
        start = time.perf_counter()
        outcomes.append(found := trial(name, seed))
        said = found.summary
        print(
            f"{name:21}{seed:<5}{said['model']:10}{said['order']:<6}{said['delay']:>2}/{found.true_delay:<3}"
            f"{found.fresh / found.reported:14.2f}{found.fresh / found.arx:10.2f}"
            f"{said['input_gain']['doubt']:7.1%}{found.deviations:6.1f}σ{time.perf_counter() - start:8.0f}",
            *(f"\n    {warning[:100]}" for warning in said["warnings"]),
            flush=True,
        )
    missed = [found for found in outcomes if found.fresh > 2 * found.reported]
    warned = [found for found in outcomes if found.summary["warnings"]]
    print(f"\n{len(outcomes)} fits, {len(warned)} with a warning.")
    print(f"Over twice the reported error: {len(missed)}, {sum(f not in warned for f in missed)} unwarned.")
    for width, share in ((1, 68), (2, 95), (3, 99.7)):
        within = np.mean([found.deviations <= width for found in outcomes])
        print(f"True gain within {width}σ: {within:.0%} ({share}% is claimed).")
    ratios = [found.fresh / found.arx for found in outcomes]
    print(f"Error over ARX's: median {np.median(ratios):.2f}, most {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
