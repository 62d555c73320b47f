"""Run a function in a fresh process, which has its own JAX settings and its own peak memory."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The best time of a warm call, and how much longer the first one took: the compilation."""
    first, *later = (seconds(call) for _ in range(repeats + 1))
    return min(later), first - min(later)
