"""Fit a record of the Silverbox benchmark (nonlinearbenchmark.org), a circuit like a hardening spring.

    python experiments/silverbox.py silverbox.csv

The file has the columns u and y, in volts. The last quarter is held out.
"""

import argparse
import time
from pathlib import Path

import jilc
from jilc.signals import read_signals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    try:
        u, y = read_signals(parser.parse_args().data, ["u", "y"]).values
    except jilc.InputError as error:
        parser.error(str(error))
    jilc.configure()
    for model in ("auto", "linear"):
        start = time.process_time()
        fit = jilc.fit((u, y), model)
        found, seconds = fit.summary(), time.process_time() - start
        print(
            f"{model}: {found['model']}, order {found['order']}. "
            f"Held-out RMSE {1e3 * fit.validation_rmse:.2f} mV, in {seconds:.1f} CPU seconds.",
            *fit.warnings,
        )


if __name__ == "__main__":
    main()
