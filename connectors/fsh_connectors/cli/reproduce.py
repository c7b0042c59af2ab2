"""`fsh-stream reproduce`"""

import os
from pathlib import Path
from typing import Annotated

import typer

from fsh_connectors.cli.flags import AsJson
from fsh_connectors.cli.terminal import print_json, progress_bar, say, table_lines
from fsh_stream.errors import InputError

_FOLDER = "The paper's data, or the folder that holds it as paper/.  [default: $FSH_DATA]"
_SETS = ("sim", "sce", "intc", "as_published/sce", "as_published/intc")
_NOTES = (
    "Scores are log-likelihoods per event: SCE per day, INTC per ms.",
    "The published SCE score is of a fit stopped at 200 sweeps, far from convergence.",
    "The published INTC score comes from too few quadrature nodes; accurate integration does not give it.",
)


def _paper_folder(given: str | None) -> Path:
    if not (given := given or os.environ.get("FSH_DATA")):
        raise InputError("name the folder that holds the data, or set FSH_DATA; see docs/reproduction.md")
    folder = Path(given)
    folder = folder / "paper" if (folder / "paper").is_dir() else folder
    for name in (f"{data}_{part}.csv" for data in _SETS for part in ("train", "test")):
        if not (folder / name).is_file():
            raise InputError(f"{folder}: there is no {name}; name the folder of the paper's data")
    return folder


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.3f}" for value in values)


def reproduce(
    folder: Annotated[
        str | None, typer.Argument(metavar="[FOLDER]", help=_FOLDER, show_default=False)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit the three data sets of the FS-Hawkes paper, and print its results beside these."""
    paper = _paper_folder(folder)

    from fsh_connectors.feeds import read_messages
    from fsh_stream.batch import reproduction

    rows = []
    with progress_bar("Fitting") as progress:
        for row in reproduction.reproduce(
            lambda name, unit: read_messages(paper / f"{name}.csv", time_unit=unit)
        ):
            rows.append(row)
            progress(None, f"done: {row.data}, {row.fit}")
    if as_json:
        print_json({"rows": [row._asdict() for row in rows]})
        return
    cells = [(*row[:3], _listed(row.published), _listed(row.here)) for row in rows]
    for line in [*table_lines([reproduction.Row._fields, *cells], left_columns=3), "", *_NOTES]:
        say(line)
