"""A Parquet file, or a folder of parts as Spark, Arrow, DuckDB and Dask write them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from cdajax.errors import InputError
from cdajax.files.cells.missing import WRITTEN_WORDS
from cdajax.files.cells.numbers import plain_numbers, spelt_alike
from cdajax.files.contents import Columns, is_string
from cdajax.files.formats.arrow import as_columns, choose_columns, open_bytes
from cdajax.tables.limits import check_file_size

MAGIC = b"PAR1"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Text that takes no more room than this is stored as a dictionary, and may be far longer when it is read.
_INDEX_BYTES, _DICTIONARY_BYTES = 3, 2**21  # for each row, and for each group of rows
_SHORT_TEXT = 16  # characters, up to which a bound on a column's size is good enough


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.suffix == ".parquet"


def _find_parts(folder: Path) -> list[Path]:
    if any((folder / log).is_dir() for log in ("_delta_log", ".hoodie")) or any(
        folder.glob("metadata/*.metadata.json")
    ):
        raise InputError(
            "It is a Delta, Hudi or Iceberg table, whose folder also holds deleted rows. Export it to Parquet."
        )
    shown = (path for path in folder.rglob("*") if not any(part[0] in "._" for part in path.relative_to(folder).parts))
    parts = [path for path in shown if path.is_file() and _is_parquet(path)]
    if not parts:
        raise InputError("It is a folder with no Parquet files. Name one file in it.")
    return sorted(
        parts, key=lambda path: [(re.sub(r"\d+", lambda run: run[0].zfill(20), own), own) for own in path.parts]
    )


def _partition_keys(folder: Path, parts: list[Path]) -> dict[str, pa.Array]:
    """Return each part's value of the columns that are written in the names of folders, as in ``year=2024``."""
    pairs = [[name.split("=", 1) for name in path.parent.relative_to(folder).parts if "=" in name] for path in parts]
    found = [{unquote(key): unquote(value) for key, value in own if value != _NO_VALUE} for own in pairs]
    keys = {}
    for key in dict.fromkeys(unquote(key) for own in pairs for key, _ in own):
        text = pa.array([own.get(key) for own in found], pa.string())
        # Arrow's own discovery would make 007 and 7 one number.
        numbers = plain_numbers(pc.if_else(pc.is_in(text, pa.array(sorted(WRITTEN_WORDS))), None, text), True)
        keys[key] = text if numbers is None or spelt_alike(text, numbers) or not pc.count(numbers).as_py() else numbers
        if set(text.drop_null().to_pylist()) <= {"true", "false"}:
            keys[key] = pc.equal(text, "true")
    return keys


@dataclass(frozen=True)
class Parquet:
    """The parts of a table and their footers. No row has been read."""

    parts: list[Path | bytes]
    footers: list[pyarrow.parquet.FileMetaData]
    keys: dict[str, pa.Array]

    @classmethod
    def open(cls, source: Path | bytes) -> "Parquet":
        parts: list = [source]
        keys = {}
        if isinstance(source, Path) and source.is_dir():
            keys = _partition_keys(source, parts := _find_parts(source))
        footers = []
        for part in parts:
            try:
                with open_bytes(part) as file:
                    footers.append(pyarrow.parquet.read_metadata(file))
            except pa.ArrowException as error:
                name = "It" if part is source else f"Its part {part.name!r}"
                raise InputError(f"{name} is damaged or cut short ({error}). Copy or write it again.") from None
        return cls(parts, footers, keys)

    @property
    def num_rows(self) -> int:
        return sum(
            max(footer.num_rows, sum(footer.row_group(k).num_rows for k in range(footer.num_row_groups)))
            for footer in self.footers
        )

    @property
    def names(self) -> set[str]:
        return {*self.footers[0].schema.to_arrow_schema().names, *self.keys}

    def choose(self, wanted: list[str] | None) -> tuple[dict[str, str], list[str]]:
        """Return what `choose_columns` does, after checking the limits and that each part has the columns."""
        schemas = [footer.schema.to_arrow_schema() for footer in self.footers]
        keys = [pa.field(key, values.type) for key, values in self.keys.items() if key not in schemas[0].names]
        names, captions = choose_columns(pa.schema([*schemas[0], *keys]), self.num_rows, wanted)
        for part, schema in zip(self.parts[1:], schemas[1:], strict=True):
            if absent := set(names.values()) - set(schema.names) - self.keys.keys():
                raise InputError(f"Its part {part!s} has no column {min(absent)!r}. Keep only one table in the folder.")
            captions = [name for name in captions if name in schema.names or name in self.keys]
        return names, captions

    def _stored_text(self, names: list[str]) -> dict[str, int]:
        """Return the bytes that each column of plain text takes, unpacked but still encoded."""
        schema = self.footers[0].schema.to_arrow_schema()
        sizes = {own.name: 0 for own in schema if own.name in names and is_string(own.type)}
        for footer in self.footers if sizes else ():
            places = [place for place in range(footer.num_columns) if footer.schema.column(place).path in sizes]
            for group in map(footer.row_group, range(footer.num_row_groups)):
                for column in map(group.column, places):
                    sizes[column.path_in_schema] += column.total_uncompressed_size
        return sizes

    def _tables(self, names: list[str], block_rows: int | None) -> Iterator[pa.Table]:
        """Yield each part, or blocks of it. Text that repeats is measured before each row gets its own copy."""
        stored = self._stored_text(names)
        check_file_size(0 if block_rows else sum(stored.values()))
        most = _INDEX_BYTES * self.num_rows + _DICTIONARY_BYTES * sum(own.num_row_groups for own in self.footers)
        repeated = [name for name, size in stored.items() if size < most]
        size = 0
        for number, (part, footer) in enumerate(zip(self.parts, self.footers, strict=True)):
            with open_bytes(part) as source:
                own = [name for name in names if name in footer.schema.to_arrow_schema().names]
                encoded = [name for name in repeated if is_string(footer.schema.to_arrow_schema().field(name).type)]
                file = pyarrow.parquet.ParquetFile(source, metadata=footer, read_dictionary=encoded, pre_buffer=False)
                blocks = file.iter_batches(block_rows, columns=own) if block_rows else [file.read(own)]
                for block in blocks:
                    table = pa.table(block)
                    for name in encoded:
                        check_file_size(size := size + _text_bytes(table[name]))
                    size *= not block_rows
                    for name in encoded:
                        table = table.set_column(table.schema.names.index(name), name, _decoded(table[name]))
                    rows = table.num_rows if own or block_rows else footer.num_rows
                    keys = {name: pa.repeat(self.keys[name][number], rows) for name in names if name not in own}
                    yield pa.table(
                        [*table.columns, *keys.values()],
                        pa.schema([*table.schema, *((k, v.type) for k, v in keys.items())]),
                    )

    def blocks(self, names: dict[str, str], block_rows: int) -> Iterator[Columns]:
        """Yield the columns, at most `block_rows` rows at a time."""
        for table in self._tables(sorted(set(names.values())), block_rows):
            yield as_columns(table, names, [])

    def read(self, wanted: list[str] | None) -> Columns:
        names, captions = self.choose(wanted)
        tables = list(self._tables(sorted({*names.values(), *captions}), None))
        try:
            table = pa.concat_tables(tables, promote_options="permissive") if len(tables) > 1 else tables[0]
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise InputError(f"Its parts differ in their types ({error}). Write them all with the same.") from None
        return as_columns(table, names, captions)


def _text_bytes(column: pa.ChunkedArray) -> int:
    size = 0
    for chunk in column.chunks:
        chunk.validate(full=True)
        lengths = pc.binary_length(chunk.dictionary)
        longest = pc.max(lengths).as_py() or 0
        size += len(chunk) * longest if longest < _SHORT_TEXT else pc.sum(lengths.take(chunk.indices)).as_py() or 0
    return size


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    chunks = [chunk.dictionary.cast(pa.large_string()).take(chunk.indices) for chunk in column.chunks]
    return pa.chunked_array(chunks, pa.large_string())
