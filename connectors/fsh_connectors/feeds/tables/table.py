"""What every container gives: named columns, and their rows in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from fsh_connectors.feeds.tables.columns import Columns
from fsh_connectors.feeds.tables.rows import Rows

HEAD_ROWS = 100


class Table(Columns, ABC):
    container: str

    @abstractmethod
    def _blocks(self, columns: list[str]) -> Iterator[Rows]: ...

    def read(self, columns: Iterable[str | None]) -> Iterator[Rows]:
        """These columns of all rows. It can be called once."""
        return (rows for rows in self._blocks(sorted(set(filter(None, columns)), key=int)) if len(rows))
