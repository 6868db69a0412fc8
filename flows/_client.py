"""A dask client that outlasts a rare fault of the scheduler."""

import time
from typing import Any

import distributed

_SETTLING = (1.0, 5.0)
"""The seconds before each further try."""


class Client(distributed.Client):
    def __init__(self, address: Any, **options: Any) -> None:
        super().__init__(address, **options)  # type: ignore[no-untyped-call]

    def get(self, *arguments: Any, **options: Any) -> Any:
        """Send a graph again if the scheduler misses one of its keys. Running a task twice does no harm.

        That seems to happen when it still holds tasks of the same names from the graph before, which it soon lets go.
        """
        get: Any = super().get
        for wait in _SETTLING:
            try:
                return get(*arguments, **options)
            except KeyError as error:
                if not (error.args and isinstance(error.args[0], tuple)):
                    raise
            time.sleep(wait)
        return get(*arguments, **options)
