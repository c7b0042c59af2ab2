"""Shared options: added to a command by group, and merged from flags and a TOML file."""

import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fsh_connectors.cli.flags import FLAGS, GROUPS, HEADINGS, Flag
from fsh_stream.errors import ConfigError, shown
from fsh_stream.units import parse_duration

if TYPE_CHECKING:
    from fsh_connectors.feeds.options import FeedOptions
    from fsh_stream.config import Config

MAX_CONFIG_BYTES = 1_000_000
TABLES = ("kafka",)  # parts of the file that a command reads and checks itself
OUTPUT_FORMATS = ("jsonl", "csv", "parquet")
Checked = TypeVar("Checked")


def _dashed(name: str) -> str:
    return name.replace("_", "-")


def read_config_file(path: Path) -> dict[str, Any]:
    import tomllib
    from difflib import get_close_matches

    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise ConfigError(f"{path}: a config file may hold {MAX_CONFIG_BYTES:,} bytes at most")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        written = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    values: dict[str, Any] = {}
    for key, value in written.items():
        name = key.replace("-", "_")
        if name not in FLAGS and name not in TABLES:
            hint = "".join(f"; did you mean {near}?" for near in get_close_matches(name, FLAGS, n=1))
            raise ConfigError(f"{path}: {shown(key)} is not an option{hint}")
        if name in values:
            raise ConfigError(f"{path}: {name} is given twice")
        values[name] = value
    return values


class Shared:
    """The shared options of one run. A flag wins over the file."""

    def __init__(self, flags: Mapping[str, Any], file: Path | None = None) -> None:
        """`flags` holds None for a flag that was not given."""
        self.file = file
        self._flags = {name: value for name, value in flags.items() if value is not None}
        self.values = (read_config_file(file) if file else {}) | self._flags

    def _refusal(self, name: str, cause: object) -> ConfigError:
        place = f"--{_dashed(name)}" if name in self._flags else f"{self.file}: {name}"
        return ConfigError(f"{place}: {cause}")

    def text(self, name: str) -> str | None:
        value = self.values.get(name)
        if value is not None and not (isinstance(value, str) and value and "\0" not in value):
            raise self._refusal(name, f"must be text that is not empty, not {shown(value)}")
        return value

    def _texts(self, name: str) -> list[str]:
        """The values of an option that may be repeated, or hold commas."""
        value = self.values.get(name, [])
        items = value if isinstance(value, list) else [value]
        return [part.strip() for item in items for part in str(item).split(",")]

    def table(self, name: str) -> dict[str, Any]:
        value = self.values.get(name, {})
        if not isinstance(value, dict):
            raise self._refusal(name, f"must be a table, [{name}]")
        return value

    def config(self, **defaults: Any) -> "Config":
        """The processor's options. `defaults` stand where neither a flag nor the file speaks."""
        from fsh_stream.config import Config

        options = {name: value for name, value in self.values.items() if name in Config.model_fields}
        if "bins" in self._flags and "edges" not in self._flags:
            options.pop("edges", None)
        if "horizon" in options:
            options["horizon"] = self._texts("horizon")
        if isinstance(options.get("basis"), str):
            try:
                options["basis"] = json.loads(options["basis"])
            except (ValueError, RecursionError) as error:
                raise self._refusal("basis", f"not valid JSON: {error}") from None
        return self._checked(Config, defaults | options)

    def _format(self, of_output: bool) -> str | None:
        from fsh_connectors.feeds.options import FORMATS

        names = {name.lower() for name in self._texts("format")}
        for name in sorted(names.difference(FORMATS, OUTPUT_FORMATS)):
            choices = f"{', '.join(FORMATS)} (inputs) or {', '.join(OUTPUT_FORMATS)} (outputs)"
            raise self._refusal("format", f"{shown(name)} is none of {choices}")
        outputs = names.intersection(OUTPUT_FORMATS)  # an input that is one of these shows it by its content
        chosen = sorted(outputs if of_output else names - outputs)
        if len(chosen) > 1:
            raise self._refusal("format", f"choose one of {' and '.join(chosen)}")
        return chosen[0] if chosen else None

    @property
    def output_format(self) -> str | None:
        return self._format(of_output=True)

    def feed_options(self, **defaults: Any) -> "FeedOptions":
        from fsh_connectors.feeds.options import FeedOptions

        names = (*(flag.name for flag in GROUPS["feed"]), "marks", "covariates")
        options = {name: self.values[name] for name in names if name in self.values}
        if "symbol" in options:
            options["symbols"] = options.pop("symbol")
        options["format"] = self._format(of_output=False) or defaults.get("format")
        return self._checked(FeedOptions, defaults | options)

    def _checked(self, model: Callable[..., Checked], options: dict[str, Any]) -> Checked:
        """The options as a model. An error names the flag, or the file and its key."""
        try:
            return model(**options)
        except ConfigError as error:
            name, _, cause = str(error).partition(": ")
            raise self._refusal(name, cause) if name in self.values else error from None

    @property
    def skip_bad_rows(self) -> bool:
        return self.feed_options().skip_bad_rows

    @property
    def allow_late_ns(self) -> int:
        text = str(self.values.get("allow_late", 0))
        try:
            return 0 if text == "0" else parse_duration(text)
        except ValueError as error:
            raise self._refusal("allow_late", error) from None

    @property
    def display_timezone(self) -> str:
        from fsh_connectors.display import time_zone

        name = "display_timezone" if "display_timezone" in self.values else "timezone"
        zone = self.text(name) or "UTC"
        try:
            return time_zone(zone).key
        except ValueError as error:
            raise self._refusal(name, error) from None

    @property
    def jobs(self) -> int:
        text = str(self.values.get("jobs", 1))
        if not (text.isdecimal() and len(text) < 4 and 1 <= int(text) <= 256):
            raise self._refusal("jobs", f"must be a whole number from 1 to 256, not {shown(text)}")
        return int(text)


def _parameter(flag: Flag, heading: str | None) -> inspect.Parameter:
    name = _dashed(flag.name)
    option = typer.Option(
        f"--{name}/--no-{name}" if flag.kind is bool else f"--{name}",
        metavar=flag.metavar,
        help=flag.help,
        show_default=False,
        rich_help_panel=heading,
    )
    annotation: Any = Annotated[flag.kind | None, option]
    return inspect.Parameter(flag.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def shared_options(*wanted: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command --config and these groups of flags, or single flags, in its parameter `shared`."""
    if unknown := set(wanted) - set(GROUPS) - set(FLAGS):
        raise LookupError(f"no such shared option or group: {unknown}")
    added = [
        _parameter(flag, HEADINGS[group])
        for group, flags in GROUPS.items()
        for flag in flags
        if group in wanted or flag.name in wanted
    ]
    config_file = _parameter(Flag("config", "FILE.toml", "Read options from a file. Flags win.", Path), None)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def with_shared(**arguments: Any) -> None:
            file = arguments.pop("config")
            shared = Shared({parameter.name: arguments.pop(parameter.name) for parameter in added}, file)
            command(**arguments, shared=shared)

        own = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command, eval_str=True).parameters.values()
            if parameter.name != "shared"
        ]
        with_shared.__signature__ = inspect.Signature([*own, config_file, *added])  # type: ignore[attr-defined]
        with_shared.__doc__, with_shared.__annotations__ = command.__doc__, {}
        return with_shared

    return decorate
