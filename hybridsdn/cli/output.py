"""Terminal output in which users' text stays text."""

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

console = Console(markup=False, emoji=False, highlight=False)
progress = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def plain_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    return table


def note(text: str) -> None:
    progress.print(f"note: {text}")


def progress_bar(counted: bool) -> Progress:
    """Shown on a terminal only, and gone when the work is done."""
    count = (MofNCompleteColumn(), TimeRemainingColumn()) if counted else ()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn(), *count
    return Progress(*columns, console=progress, transient=True, disable=not progress.is_terminal, refresh_per_second=4)


def show_figures(figures: dict[str, str]) -> None:
    width = max(map(len, figures))
    for name, value in figures.items():
        console.print(f"{name:<{width}}  {value}", soft_wrap=True)
