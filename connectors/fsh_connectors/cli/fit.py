"""`fsh-stream fit`"""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from fsh_connectors.cli.fit_result import describe_fit, fit_lines, why_not_converged
from fsh_connectors.cli.flags import AsJson
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.realisations import read_realisations, time_argument
from fsh_connectors.cli.terminal import print_json, progress_bar, say, warn
from fsh_connectors.files import check_output, write_atomically
from fsh_stream.errors import ConfigError, InputError, shown

PRESET_NAMES = "paper-sim|paper-sce|paper-intc"
_FEW_FIRST_EVENTS = 0.01  # of all events


def option(metavar: str, help: str, heading: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False, rich_help_panel=heading)


def _time(help: str) -> Any:
    return option("TIME", help, "Observation")


_TRAIN = (
    "Event tables or books. Each file, symbol and value of a column `sequence` is an independent realisation."
)
_SWEEPS = "Exactly N plain mean-field sweeps, in place of Newton steps. For Gibbs, a chain's length (400)."
_BASIS = "A basis to try: multiscale, a preset's name, or JSON as for --basis. May be repeated."


@shared_options("feed", "order", "events", "basis", "book_features", "prior", "prior_variance", "seed")
def fit(
    train: Annotated[list[str], typer.Argument(metavar="TRAIN...", help=_TRAIN, show_default=False)],
    shared: Shared,
    test: Annotated[list[str] | None, option("FILE", "Data to score, from an empty history.")] = None,
    preset: Annotated[str | None, option(PRESET_NAMES, "The paper's features, prior and time unit.")] = None,
    method: Annotated[str, option("mean-field|gibbs", "How to fit.  [default: mean-field]")] = "mean-field",
    sweeps: Annotated[int | None, option("N", _SWEEPS)] = None,
    chains: Annotated[int | None, option("N", "Gibbs chains.  [default: 2]")] = None,
    burn_in: Annotated[int | None, option("N", "Gibbs sweeps to drop.  [default: a quarter]")] = None,
    hamiltonian: Annotated[bool, typer.Option(help="A move between Gibbs sweeps, to mix faster.")] = True,
    save: Annotated[str | None, option("FILE", "Keep the fit, for simulate, replay or Python.")] = None,
    start: Annotated[
        str | None, _time("A number in the time unit, or a date. Earlier events are history.")
    ] = None,
    end: Annotated[str | None, _time("The end of observation.  [default: the last message]")] = None,
    test_start: Annotated[str | None, _time("As --start, for the test data.")] = None,
    test_end: Annotated[str | None, _time("As --end, for the test data.")] = None,
    try_variance: Annotated[
        str | None, option("X,...", "Prior variances to try.", "Forward validation")
    ] = None,
    try_basis: Annotated[list[str] | None, option("BASIS", _BASIS, "Forward validation")] = None,
    folds: Annotated[
        int, option("N", "Blocks of the second half to score.  [default: 3]", "Forward validation")
    ] = 3,
    as_json: AsJson = False,
) -> None:
    """Fit the model once to recorded events, and score it."""
    import fsh_stream
    from fsh_stream.batch.presets import MODEL_OPTIONS, preset_named

    config = shared.config(**({} if preset is None else preset_named(preset).options))
    options = config.model_dump(include={*MODEL_OPTIONS, "seed"})
    if not test and (test_start or test_end):
        raise ConfigError("--test-start and --test-end need --test")
    training, testing = (read_realisations(names or (), config, shared) for names in (train, test))
    if save is not None:
        check_output(save, [*training.paths, *testing.paths, *([shared.file] if shared.file else [])])
    span: dict[str, Any] = {"start": time_argument(start), "end": time_argument(end)}
    test_span: dict[str, Any] = {"start": time_argument(test_start), "end": time_argument(test_end)}

    for part, first, flag in ((training, start, "--start"), (testing, test_start, "--test-start")):
        if first is None and 1 < len(part.tables) > _FEW_FIRST_EVENTS * sum(map(len, part.tables)):
            warn(
                f"each of {len(part.tables):,} short realisations begins at its first event, which counts "
                f"with no wait before it; pass {flag} 0 if they were watched from 0, or {flag} 1e-9 if an "
                "event at 0 only opens each"
            )
    validation = None
    if try_variance is not None or try_basis:
        with _naming(train), progress_bar("Validating") as update:
            validation = fsh_stream.forward_validate(
                training.tables,
                prior_variances=[config.prior_variance] if try_variance is None else _numbers(try_variance),
                bases=[_basis(text) for text in try_basis] if try_basis else None,
                folds=folds,
                progress=lambda share: update(share, ""),
                **span | options,
            )
        options |= validation.best
    _load_kernels(options["basis"] is not None, method == "gibbs")
    with _naming(train), progress_bar("Fitting") as update:
        started = time.perf_counter()
        fitted = fsh_stream.fit(
            training.tables,
            method=method,
            sweeps=sweeps,
            chains=chains,
            burn_in=burn_in,
            hamiltonian=hamiltonian,
            progress=lambda share: update(share, ""),
            **span | options,
        )
        seconds = time.perf_counter() - started
    if save is not None:
        write_atomically(save, fitted.to_bytes())
    with _naming(test or train):
        parts = {"train": (training.tables, span), "test": (testing.tables, test_span)}
        result = describe_fit(fitted, parts, validation) | {"fit_seconds": seconds}
    if not fitted.converged:
        warn(why_not_converged(result, sweeps))
    if as_json:
        print_json(result)
        return
    for line in [*fit_lines(result), *(["", f"The fit is in {save}"] if save else [])]:
        say(line)


@contextmanager
def _naming(inputs: list[str]) -> Iterator[None]:
    """Put the names of the files before an error about their data."""
    try:
        yield
    except ConfigError:
        raise
    except InputError as error:
        raise InputError(f"{', '.join(inputs)}: {error}") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ConfigError(f"--try-variance: write numbers with commas, not {shown(text)}") from None


def _basis(text: str) -> Any:
    from fsh_stream.batch.presets import PRESETS

    if text == "multiscale":
        return None
    if text in PRESETS:
        return PRESETS[text].basis.model_dump()
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ConfigError(f"--try-basis: {shown(text)} is not multiscale, a preset or valid JSON") from None


def _load_kernels(has_beta_features: bool, samples: bool) -> None:
    """A toy fit, so that `fit_seconds` holds no compiling or loading."""
    import fsh_stream

    how: dict[str, Any] = {"method": "gibbs", "sweeps": 8, "chains": 1} if samples else {}
    fsh_stream.fit({"time": range(20)}, preset="paper-sim" if has_beta_features else None, **how)
