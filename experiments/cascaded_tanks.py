"""Fit the Cascaded Tanks benchmark (nonlinearbenchmark.org) and score the free run on its second record.

    python experiments/cascaded_tanks.py dataBenchmark.csv --seeds 10 --figure tanks.png

The fit sees uEst and yEst alone. The first few samples of yVal set the initial state, and nothing else.
The score covers all of yVal, as the benchmark's does.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import jilc
from jilc.plots.canvas import MAIN, OTHER, panels, save_figure
from jilc.signals import read_signals


def draw(path: Path, dt: float, measured: np.ndarray, runs: dict[str, np.ndarray]) -> None:
    figure, (ax,) = panels(width=8.0, height=3.6)
    times = dt * np.arange(len(measured))
    ax.plot(times, measured, color="#999999", linewidth=2.4, label="measured")
    for (name, run), colour in zip(runs.items(), (OTHER, MAIN), strict=True):
        error = np.sqrt(np.mean((run - measured) ** 2))
        ax.plot(times, run, color=colour, linewidth=1.1, label=f"{name}: RMSE {error:.2f}")
    ax.set(xlabel="time (s)", ylabel="level (V)", title="Cascaded tanks: free run on the validation record")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save_figure(path, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the benchmark's CSV file, as published")
    parser.add_argument("--seeds", type=int, default=10, help="how many seeds to fit with, from 0")
    parser.add_argument("--figure", type=Path, help="where to draw the runs of seed 0")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    try:
        signals = read_signals(arguments.data, ["uEst", "yEst", "uVal", "yVal"])
    except jilc.InputError as error:
        parser.error(str(error))
    jilc.configure()
    u_est, y_est, u_val, y_val = signals.values
    runs, scores = {}, []
    print("model      seed  order  delay  yEst   held out  yVal   seconds")
    for model, seed in [("linear", 0), *(("auto", seed) for seed in range(arguments.seeds))]:
        start = time.perf_counter()
        result = jilc.fit((u_est, y_est), model, dt=signals.dt, seed=seed)
        seconds, found = time.perf_counter() - start, result.summary()
        run = result.predict(u_val[:-1], y_val)
        runs.setdefault(f'model="{model}"', run)
        scores.append(np.sqrt(np.mean((run - y_val) ** 2)))
        print(
            f"{found['model']:10} {seed:<5} {found['order']:<6} {found['delay']:<6} {result.rmse:.3f}  "
            f"{result.validation_rmse:.3f}     {scores[-1]:.3f}  {seconds:.0f}",
            flush=True,
        )
    print(
        "auto on yVal: least {:.3f}, median {:.3f}, most {:.3f}".format(*np.quantile(scores[1:], (0, 0.5, 1)))
    )
    if arguments.figure:
        draw(arguments.figure, signals.dt or 1.0, y_val, runs)


if __name__ == "__main__":
    main()
