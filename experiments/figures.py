"""Where the experiments put their figures."""

import argparse
from pathlib import Path

import jilc


def start(description: str) -> Path:
    """Read the command line, set up JAX, and return the folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("jilc-out"), help="the folder for the figures")
    folder = parser.parse_args().out
    jilc.configure()
    return folder
