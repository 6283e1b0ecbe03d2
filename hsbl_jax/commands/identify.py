"""`hsbl identify`"""

from pathlib import Path
from typing import Any

from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.outputs import check_outputs, write
from hsbl_jax.core import text
from hsbl_jax.files import identify_modes, write_modes_table
from hsbl_jax.report.figure import render
from hsbl_jax.report.identification import plot_identification


def run(records: list[Path], output: Path | None, **options: Any) -> Status:
    table = output or records[0].parent / f"{records[0].stem}-modes.csv"
    plot = table.parent / f"{table.stem}.png"
    check_outputs({"--output": table, "its plot": plot}, records)
    result = identify_modes(records, **options)
    terminal.show(text.paragraphs(result.descriptions) + "\n")
    terminal.note(note for note in result.notes if note not in result.descriptions)
    write_modes_table(table, result.modes)
    terminal.tell(f"Wrote {table}")
    write(plot, render(plot_identification(result), "png"))
    terminal.show(result.summary())
    return Status.SUCCESS
