"""The options that several commands take, declared once. Each is also a key of the --config file."""

from typing import Annotated, Any, NamedTuple

import typer

from fsh_connectors.feeds.registry import FORMATS

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="Files, archives or folders, or - for standard input. The format is found from the content.",
        show_default=False,
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


class Flag(NamedTuple):
    """`kind` is str, bool, or list[str] for one that may be repeated. Values are checked where used."""

    name: str
    metavar: str | None
    help: str
    kind: Any = str


SWITCH = None
GROUPS: dict[str, tuple[Flag, ...]] = {
    "output": (
        Flag("out", "FILE", "The file to write: .jsonl, .csv, .parquet, or - for standard output."),
        Flag("checkpoint", "FILE", "Save the run here as it goes, and resume from it if it exists."),
        Flag("jobs", "N", "Symbols to work on at once. The output is the same.  [default: 1]"),
    ),
    "cluster": (
        Flag("dask", "ADDRESS", "Run on the workers of this Dask scheduler. The results are the same."),
    ),
    "sweep": (
        Flag("vary", "NAME=A,B", "An option's values; A;B if they hold commas. May be repeated.", list[str]),
        Flag(
            "rank_by",
            "SCORE",
            "loglik_per_event, count_deviance, brier or price_log_loss.  [default: loglik_per_event]",
        ),
    ),
    "feed": (
        Flag(
            "format",
            "NAME",
            f"Of the input: {', '.join(FORMATS)}. "
            "Of an --out whose name does not tell: jsonl, csv or parquet. Repeat it for both.",
            list[str],
        ),
        Flag("columns", "ROLE=COLUMN,...", "Name a table's columns, as in time=stamp,type=kind.", list[str]),
        Flag("symbol", "NAME", "Read only this symbol. May be repeated.", list[str]),
        Flag("time_unit", "UNIT", "Unit of an event table's times and rates: ns to d.  [default: s]"),
        Flag("time_format", "PATTERN", "How times are written, as for strftime: '%d/%m/%Y %H:%M'."),
        Flag("timezone", "ZONE", "The zone of times that name none, and of --season: America/New_York."),
        Flag("decimal", "point|comma", "The decimal mark, where the file leaves it in doubt."),
        Flag(
            "blank", "empty|unchanged", "What a blank side of a quote means, if the rows leave it in doubt."
        ),
        Flag("encoding", "NAME", "The text encoding, such as cp1252, where the file does not mark it."),
        Flag("skip_bad_rows", SWITCH, "Count and leave out bad and late rows, where one would stop.", bool),
    ),
    "order": (
        Flag("allow_late", "DURATION", "Put messages back in order if at most this late.  [default: 0s]"),
    ),
    "events": (
        Flag("scheme", "sides|flow|moves", "How book changes become event types.  [default: sides]"),
        Flag("state_from", "imbalance|spread|both|column", "What sets a book's state.  [default: imbalance]"),
        Flag("bins", "N", "Imbalance bins of equal width.  [default: 6]"),
        Flag("edges", "X,...", "Edges of the imbalance bins, between -1 and 1, in place of --bins."),
        Flag("spread_edges", "X,...", "Edges of the spread bins."),
        Flag("types", "NAME,...", "An event stream's types, if known ahead; fixes their order."),
        Flag("states", "NAME,...", "The states, if known ahead; fixes their order."),
        Flag("max_gap", "DURATION|never", "A longer silence is a closure.  [default: 30m for books]"),
        Flag("marks", "NAME,...", "Numeric fields of events, such as magnitude, that scale their influence."),
        Flag("covariates", "NAME,...", "Numeric fields that hold from their message on, such as a signal."),
        Flag("season", "day|week|both", "Let the rates follow the clock of --timezone."),
    ),
    "model": (
        Flag("window", "N|DURATION", "The history that each refit sees.  [default: 20000]"),
        Flag("refit_every", "N|DURATION", "How often the model is refitted.  [default: 4000]"),
        Flag("refit_lag", "N", "Events from a refit's start until it takes effect."),
        Flag("basis", "JSON", 'The paper\'s Beta features: {"shapes": [[a, b, shift], ...], "support": T}.'),
        Flag("book_features", SWITCH, "Use the kinds, sizes and rhythm of changes.  [default: on]", bool),
        Flag("prior", "pooled|independent", "Whether the states share weights.  [default: pooled]"),
        Flag("prior_variance", "X", "Prior variance of the weights.  [default: 1]"),
        Flag("drift", SWITCH, "Watch for drift, and refit early on it.  [default: on]", bool),
        Flag("seed", "N", "Seed of all that is random.  [default: 0]"),
    ),
    "start": (
        Flag("start", "FILE", "A fit saved by `fit --save`: each symbol is warm from its first message."),
    ),
    "forecast": (
        Flag("every", "DURATION|event|message", "The forecast clock, in event time.  [default: 1s]"),
        Flag("horizon", "DURATION", "How far ahead to forecast. May be repeated.  [default: 1s]", list[str]),
        Flag("lead", "DURATION", "Your own delay: price forecasts start this much later.  [default: 0s]"),
        Flag("score_from", "N", "Leave the first N events out of the scores.  [default: 0]"),
    ),
    "display": (
        Flag("display_timezone", "ZONE", "The zone that times are shown in.  [default: --timezone, or UTC]"),
    ),
}
HEADINGS = {
    "output": "Output",
    "cluster": "Output",
    "sweep": "Sweep",
    "feed": "Input",
    "order": "Input",
    "events": "Events and states",
    "model": "Model",
    "start": "Model",
    "forecast": "Forecasts",
    "display": "Page",
}
FLAGS = {flag.name: flag for flags in GROUPS.values() for flag in flags}
# Every field of `Config`, for a command that runs a processor.
PROCESSOR = ("events", "model", "forecast", "time_unit", "timezone")
