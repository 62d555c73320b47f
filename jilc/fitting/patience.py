"""When a fit stops searching: at its time limit, or on Ctrl-C. Either way it ends with its best model."""

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Iterator

SECONDS_PER_OUTPUT = 120.0
INTERRUPTED = (
    "The fit was interrupted, and this is its best model so far. Run it to the end for a better one."
)
OUT_OF_TIME = "The search reached its time limit"


class Patience:
    """The search for each output gets an equal share of the time that is left."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.interrupted, self.ran_out = seconds, False, False
        self._end = self._deadline = time.monotonic() + seconds

    def share_among(self, outputs: int) -> None:
        now = time.monotonic()
        self._deadline = now + (self._end - now) / outputs

    def interrupt(self, *_: object) -> None:
        """A second Ctrl-C ends it all."""
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def is_over(self, grace: float = 0.0) -> bool:
        late = time.monotonic() > self._deadline + grace
        self.ran_out |= late
        return late or self.interrupted

    @property
    def notices(self) -> list[str]:
        late = (
            f"{OUT_OF_TIME} of {self.seconds:g} s, so this is its best model so far, and another computer "
            "may find another. Raise time_limit (--time-limit), or give the order and the delay."
        )
        return [INTERRUPTED] if self.interrupted else [late] * self.ran_out


_CURRENT: contextvars.ContextVar[Patience] = contextvars.ContextVar("patience")


def patience() -> Patience:
    """That of the fit which is under way."""
    return _CURRENT.get(None) or Patience(math.inf)


def hurried() -> bool:
    """Whether to leave out work that a fit can do without. Ask only where there is some: the fit says so."""
    return patience().is_over()


@contextlib.contextmanager
def limited_to(seconds: float) -> Iterator[Patience]:
    """Ctrl-C only sets a flag here, so that no step is left half done. A program's own handler stays."""
    token = _CURRENT.set(current := Patience(seconds))
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if listening := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, current.interrupt)
    try:
        yield current
    finally:
        if listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _CURRENT.reset(token)
