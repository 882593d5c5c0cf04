"""The time that a piece of work takes, less what JAX spends on compiling it."""

import time
from types import TracebackType

from jax import monitoring


class Stopwatch:
    """A context manager. `seconds` is set when it ends."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._compiling: list[tuple[float, float]] = []

    def _note(self, event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            self._compiling.append((start_time, end_time))

    def __enter__(self) -> "Stopwatch":
        monitoring.register_event_time_span_listener(self._note)
        self._start = time.time()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.seconds, reached = time.time() - self._start, self._start
        monitoring.unregister_event_time_span_listener(self._note)
        # The spans nest, as tracing one function traces those that it calls.
        for start, end in sorted(self._compiling):
            self.seconds -= max(end - max(start, reached), 0)
            reached = max(reached, end)
