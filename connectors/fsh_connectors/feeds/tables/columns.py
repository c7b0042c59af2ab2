"""A table's columns: their names, their first cells, and which one plays a role."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from fsh_connectors.feeds.content import Content
from fsh_connectors.feeds.tables.numbers import Numerals
from fsh_stream.errors import InputError, shown
from fsh_stream.messages.columns import ALIASES, plain_name, split_unit

MAX_COLUMNS = 5_000


class Columns:
    """Columns are known by their position, as text from "0". `names` has what the file calls them."""

    counted_in = "line"
    has_header = True
    typed = True  # whether the container tells numbers from text
    head: pl.DataFrame  # the first rows, with every column

    def __init__(self, content: Content, names: Sequence[str]) -> None:
        self.content, self.source, self.reading = content, content.source, content.reading
        if len(names) > MAX_COLUMNS:
            raise InputError(f"{self.source.name}: more than the limit of {MAX_COLUMNS:,} columns")
        self.names = {str(position): name for position, name in enumerate(names)}
        self.numerals = Numerals(self.source.name, self.reading.options.decimal or "point")

    @property
    def origin(self) -> str:
        return f"{self.source.name}, {self.counted_in}"

    def title(self, column: str) -> str:
        return self.names[column][:60] if self.has_header else f"column {int(column) + 1}"

    @property
    def listing(self) -> str:
        names = [shown(name) for name in self.names.values()]
        return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column, name in self.names.items():
            found.setdefault(split_unit(name)[0], []).append(column)
        return found

    def supply_header(self, names: Sequence[str]) -> None:
        self.names, self.has_header = dict(zip(self.names, names, strict=False)), True
        for found_by_name in ("_by_plain_name", "_chosen"):
            vars(self).pop(found_by_name, None)

    def named(self, *plain_names: str) -> str | None:
        """The column with the first of these names that the table has."""
        for name in plain_names:
            columns = self._by_plain_name.get(name, [])
            if len(columns) > 1:
                first, second = (int(column) + 1 for column in columns[:2])
                raise InputError(
                    f"{self.source.name}: columns {first} and {second} are both called {shown(name)}; "
                    f"choose one by its number, as in --columns ROLE={first}"
                )
            if columns:
                return columns[0]
        return None

    def has(self, *plain_names: str) -> bool:
        return all(name in self._by_plain_name for name in plain_names)

    @cached_property
    def _chosen(self) -> dict[str, str | None]:
        chosen = self.reading.options.columns.items()
        return {role: self._as_given(f"--columns {role}", name) if name else None for role, name in chosen}

    def _as_given(self, flag: str, name: str) -> str:
        for same in (str, plain_name):
            for column, own in self.names.items():
                if self.has_header and same(own) == same(name):
                    return column
        if name.isdecimal() and len(name) < 9 and str(int(name) - 1) in self.names:
            return str(int(name) - 1)
        known = f"it has {self.listing}" if self.has_header else f"number them from 1 to {len(self.names)}"
        raise InputError(f"{self.source.name}: no column {shown(name)} for {flag}; {known}")

    @cached_property
    def inputs(self) -> list[str]:
        """The columns of the marks, then of the covariates."""
        return [self._as_given("--marks or --covariates", name) for name in self.reading.options.inputs]

    def column(self, role: str, *plain_names: str) -> str | None:
        """The column that the user chose for a role, or else the one with a usual name."""
        if role in self._chosen:
            return self._chosen[role]
        taken = {split_unit(self.names[column])[0] for column in self._chosen.values() if column}
        if role == "type":  # one of its usual names is "mark"
            taken.update(map(plain_name, self.reading.options.inputs))
        usual = plain_names or ALIASES.get(role, (plain_name(role),))
        return self.named(*(name for name in usual if name not in taken))

    def needed(self, role: str, *plain_names: str) -> str:
        column = self.column(role, *plain_names)
        if column is None:
            raise InputError(
                f"{self.source.name}: no column for {role} among {self.listing}; "
                f"name it with --columns {role}=COLUMN"
            )
        return column

    def is_bare(self, width: int) -> bool:
        """Whether it has this many columns, and neither the file nor the user names them."""
        return not self.has_header and len(self.names) == width and not self.reading.options.columns

    def first_columns(self, count: int) -> list[str]:
        if len(self.names) < count:
            raise InputError(
                f"{self.source.name}: this format has {count} columns or more, not {len(self.names)}"
            )
        return list(self.names)[:count]

    def mostly(self, column: str, pattern: str) -> bool:
        """Whether most of a column's first cells match."""
        cells = self.sample(column)
        return 2 * cells.str.contains(pattern).sum() > len(cells)

    def filled(self, column: str | None) -> str | None:
        """The column, unless its first rows are all empty."""
        return column if column and self.sample(column).len() else None

    def sample(self, column: str) -> pl.Series:
        """The first cells of a column that are not empty, as text."""
        cells = self.head[column]
        if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration, pl.Object):
            return pl.Series([], dtype=pl.String)
        return cells.cast(pl.String).str.strip_chars().replace("", None).drop_nulls()

    def sample_numbers(self, column: str) -> pl.Series:
        """The same cells as numbers, with null for those that are none."""
        return self.numerals.plain(self.sample(column), self.title(column)).cast(pl.Float64, strict=False)
