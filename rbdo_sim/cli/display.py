"""Progress on standard error: one live line on a terminal, and plain lines elsewhere."""

import time
from types import TracebackType

from rich.console import Console
from rich.text import Text

from ..progress import Event
from ..report.grids import duration
from ..report.terminal import printable

QUIET_SECONDS = 10  # between plain lines within one stage
LONG_SECONDS = 60  # left, from which they are told


class Display:
    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, soft_wrap=True)
        self._live = self._console.status("") if self._console.is_terminal else None
        self._parts = {"stage": "", "calls": "", "step": "", "left": ""}
        self._shown = time.monotonic()

    def __enter__(self) -> "Display":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._live:
            self._live.stop()

    def __call__(self, event: Event) -> None:
        if event.kind == "note":
            return self._console.print(Text(printable(event.text)))
        data = event.data
        if event.kind == "calls":
            self._parts["calls"] = (
                f"{data['optimization'] + data['verification']:,} calls asked for, {data['new']:,} run"
            )
        else:
            self._parts[event.kind] = event.text or f"objective {data['objective']:.6g}"
        if (left := data.get("seconds_left")) is not None:
            self._parts["left"] = f"about {duration(left)} left" if left > LONG_SECONDS else ""
        waited = time.monotonic() - self._shown
        if event.kind == "stage" or waited > (0.1 if self._live else QUIET_SECONDS):
            line, self._shown = Text("; ".join(filter(None, self._parts.values()))), time.monotonic()
            self._live.update(line) if self._live else self._console.print(line)
