"""What the commands print. Standard output carries only video or requested data."""

import contextlib
import io
import json
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from codecfilt.core import files, system
from codecfilt.core.control import PhaseProgress
from codecfilt.core.passwords import hidden


def printable(text: str) -> str:
    """Escape control characters. Names and tags come from files, and must not move the cursor or break the line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(text: str, lines: bool = False) -> None:
    with contextlib.suppress(OSError):
        print(hidden(text if lines else printable(text)), file=sys.stderr, flush=True)


class WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"codecfilt: {'warning: ' * (record.levelno >= logging.WARNING)}{record.getMessage()}")


def size_text(count: float | None) -> str:
    if count is None:
        return "a stream"
    from rich import filesize

    return filesize.decimal(round(count))


def time_text(seconds: float) -> str:
    minutes = round(seconds) // 60
    return f"{minutes // 60}:{minutes % 60:02}:{round(seconds) % 60:02}"


def verdict_lines(verdict: dict[str, Any]) -> list[str]:
    """Return the answer with both sizes, then its reasons and any remarks, and last what was measured."""
    answer = "can replace its source" if verdict["can_replace_source"] else "CANNOT replace its source"
    figures, worst = f"{'whole' if verdict['whole'] else 'NOT WHOLE'}; {verdict['frames']} frames", verdict["worst"]
    if worst:
        figures += f", VMAF {verdict['vmaf']:.1f}, and {worst['vmaf']:.1f} at worst, at {time_text(worst['time'])}"
    codes = {reason["code"] for reason in verdict["reasons"]}
    remarks = [notice for notice in verdict["notices"] if notice["code"] not in codes]
    return [
        f"{answer} ({size_text(verdict['source_bytes'])} -> {size_text(verdict['bytes'])})",
        *(f"{reason['code']}: {reason['message']}" for reason in verdict["reasons"]),
        *(f"{notice['code']}: {notice['message'].rpartition(': ')[2]}" for notice in remarks),
        figures,
    ]


def table(rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """Return columns, the first `left` of them aligned left and the rest right."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(justify="left" if place < left else "right") for place in range(len(rows[0])))
    grid = Table.grid(*columns, padding=(0, 2))
    for row in rows:
        grid.add_row(*(Text(printable(str(cell))) for cell in row))  # as Text, a name in brackets is no markup
    Console(file=(text := io.StringIO()), width=sys.maxsize, color_system=None).print(grid)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def check_paths(reads: Sequence[Any], writes: Sequence[str | None], overwrite: bool) -> None:
    from codecfilt.media.output import guard

    guard.check_paths(reads, writes, overwrite)


def show(text: str, end: str = "\n") -> None:
    """Print on standard output. Letters that its encoding lacks are escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, flush=True)
    except OSError as error:
        raise files.write_error("-", error) from error


def write_text(path: str, text: str) -> None:
    if path == "-":
        show(text, end="")
    else:
        files.write_atomically(path, text)


def write_json(path: str | None, data: Any) -> None:
    if path:
        write_text(path, json.dumps(data, indent=2) + "\n")


def explain_first_run(quiet: bool) -> None:
    from codecfilt.kernels.jit import on_first_compile

    if not quiet:
        on_first_compile(
            lambda: say("codecfilt: compiling kernels for this CPU; this takes about fifteen seconds, and only once")
        )


@contextlib.contextmanager
def progress_bar(quiet: bool, unit: str = "frames") -> Iterator[Callable[..., None] | None]:
    """Yield a function that draws a bar, of the units done and expected and of any phase; or None for no bar."""
    explain_first_run(quiet)
    if not quiet:
        logging.getLogger("codecfilt").setLevel(logging.INFO)  # at this level a search logs each of its trials
    if quiet or not system.is_terminal(sys.stderr):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(unit + "  {task.fields[fps]}"),
        TimeRemainingColumn(),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=None, fps="")

        def update(done: float, expected: int | None, phase: str = "") -> None:
            if done < bar.tasks[0].completed or phase != bar.tasks[0].description:
                bar.reset(task, description=phase)
            speed = bar.tasks[0].speed if unit == "frames" else None
            bar.update(
                task, completed=done, total=expected and max(expected, done), fps=f"{speed:.1f} fps" if speed else ""
            )

        yield update


def by_phase(progress: Callable[..., None] | None) -> PhaseProgress | None:
    return (lambda phase, done, expected: progress(done, expected, phase.replace("_", " "))) if progress else None
