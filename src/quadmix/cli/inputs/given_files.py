"""The files that a command names. Each is read once, as its flags say, with --rename and --join applied."""

from argparse import Namespace
from collections.abc import Collection, Iterable
from dataclasses import replace

from quadmix.errors import DataError, QuadmixError
from quadmix.readers.file_table import read_table
from quadmix.readers.joins import Joined, NoKey, join
from quadmix.readers.source import Kinds, Source, Wanted, fitting, tidy
from quadmix.readers.stored import Stored
from quadmix.results.prediction.census import COUNT_NAMES
from quadmix.wording import closest, listing

FORM = ("encoding", "separator", "decimal", "sheet")


class _Every(tuple[str, ...]):
    """Holds any name."""

    def __contains__(self, name: object) -> bool:
        return True


class Files:
    """Reads a command's files, and remembers what it met, so that a flag without effect can be refused."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.notes: list[str] = []  # what was decided for the user
        self.kinds = Kinds(options.labels, options.numbers, missing={cell.strip() for cell in options.na})
        self._read: list[Stored] = []
        self._used: set[str] = set()
        self._joins: list[Stored] | None = None
        self._joined: set[str] = set()
        self._failures: dict[str, NoKey] = {}

    def source(self, role: str, number: int = 0) -> Source:
        """The file of "data", "census" or "neighbours", or one of those of "join" or "targets"."""
        prefix = "" if role == "data" else f"{role}_"
        path, *form = (
            given if not isinstance(given, list) else given[number % len(given)]
            for given in (getattr(self.options, name) for name in (role, *(prefix + own for own in FORM)))
        )
        return Source(path, **dict(zip(FORM, form, strict=True)), prefix="--" + prefix.replace("_", "-"))

    def wanted(self, source: Source, wanted: Wanted) -> Wanted:
        """`wanted`, with what the flags say of every table."""
        renames = {old: new for path, old, new in self.options.rename if path is None}
        renames |= {old: new for path, old, new in self.options.rename if path == source.path}
        return replace(wanted, missing=self.kinds.missing, renames=renames)

    def whole(self, role: str, likely: Iterable[str]) -> list[Stored]:
        """Every column of the small tables of "join" or "targets". Their rows of totals are mere areas."""
        sources = [self.source(role, number) for number in range(len(getattr(self.options, role)))]
        return [replace(self._table(own, every_column(likely)), mentions=None) for own in sources]

    def table(self, role: str, wanted: Wanted, private: Collection[str]) -> Joined:
        """The "data" or the "census", with all columns of the joined files beside the wanted ones.

        Its `private` columns are no keys. Nor are those named like counts, unless they are wanted.
        """
        if self._joins is None:
            self._joins = self.whole("join", (*wanted.names, *(self.options.by or ())))
        offered = [name for file in self._joins for name in file.columns]
        elsewhere = tuple(name for name in wanted.names if fitting(name, dict.fromkeys(offered)))
        others = (*wanted.optional, *(() if wanted.others else offered))
        optional = (*elsewhere, *(name for name in others if not fitting(name, wanted.names)))
        table = self._table(
            self.source(role),
            replace(
                wanted,
                names=tuple(name for name in wanted.names if name not in elsewhere),
                optional=tuple(dict.fromkeys(optional)),
                likely=elsewhere,
                spelt={*wanted.spelt, *self.options.labels, *offered, *elsewhere},
            ),
        )
        counts = [name for name in (*table.columns, *offered) if name.lower() in COUNT_NAMES]
        private = {*private, *({*counts} - {*wanted.names})}
        joined, failures = join(table, self._joins, wanted.names, private, self.kinds)
        self._failures = failures | self._failures
        self._joined |= {link.file.source.path for link in joined.links}
        for name in wanted.names:
            if name not in joined.columns:
                raise self._cause(name, table, failures)
        return joined

    def _table(self, source: Source, wanted: Wanted) -> Stored:
        return self.met(read_table(source, self.wanted(source, wanted)))

    def met(self, table: Stored) -> Stored:
        self._read.append(table)
        return table

    def _cause(self, name: str, table: Stored, failures: dict[str, NoKey]) -> DataError:
        """Why a table has not got a column. In a chain of files, the first link that fails is at fault."""
        touching = [
            file.source.path
            for file in self._joins or ()
            if file.source.path in failures and any(fitting(own, table.columns) for own in file.columns)
        ]
        holding = [f.source.path for f in self._joins or () if fitting(name, f.columns)]
        path = next((path for path in (*touching, *holding) if path in failures), None)
        ambiguous = DataError(
            f"{table.source.path} has no single column {name!r}. Write it as the header does."
        )
        return ambiguous if path is None else failures[path]

    def use(self, table: Joined, names: Collection[str]) -> Joined:
        """Those columns of a table that are in use."""
        table = table.only(names)
        keys = {key for link in table.links for key in link.keys.names}
        self.note_used({*table.columns, *keys})
        for link in table.links:
            added = listing([*link.file.columns]) if link.file.columns else "no column in use"
            on = listing(link.keys.names)
            self.notes.append(f"{link.file.source.path} is joined to {table.path} on {on}, and adds {added}.")
        return table

    def note_used(self, names: Iterable[str]) -> None:
        self._used.update(names)

    def check_flags(self) -> None:
        """Once all is read, refuse a --rename, --join, --labels or --numbers that has had no effect."""
        for path, old, new in self.options.rename:
            names = [tidy(cell) for t in self._read if path in (None, t.source.path) for cell in t.header]
            if old not in names:
                known = [*dict.fromkeys(filter(None, names))]
                raise QuadmixError(
                    f"--rename {old}={new}: {f'{path} has no' if path else 'no table has a'} column {old!r}. "
                    f"{closest(old, known[:5000])}The columns are {listing(known, 30)}."
                )
        for path, failure in self._failures.items():
            if path not in self._joined:
                raise failure
        totals = {name for table in self._read if table.mentions for name in table.mentions.columns}
        for flag, given, allowed in (
            ("--labels", self.options.labels, self._used | totals),
            ("--numbers", self.options.numbers, self._used),
        ):
            for name in given:
                if name not in allowed:
                    raise QuadmixError(
                        f"{flag} {name!r} is not a column in use. Choose from {sorted(self._used)}."
                    )


def every_column(likely: Iterable[str] = ()) -> Wanted:
    """All columns of a table, any of which may hold labels."""
    return Wanted(others=True, spelt=_Every(), likely=tuple(likely))
