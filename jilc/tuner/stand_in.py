"""What may take the place of a problem in `tune` and `compare`."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class StandIn(abc.ABC):
    """It comes from a layer above the tuner, makes a problem of itself, and calls the tuner with that."""

    @abc.abstractmethod
    def through(self, job: Callable[..., Result], **arguments: Any) -> Result:
        """The result of `job`, which is `tune` or `compare`. `arguments` are those that the user gave."""
