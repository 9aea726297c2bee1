"""How a delimited file separates and quotes its cells, and the one parser that splits it into rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from gist_select._errors import FormatError
from gist_select._progress import log
from gist_select.data import _files, _limits
from gist_select.data._location import File
from gist_select.data._names import NUMBERS, is_known
from gist_select.data._table import DECIMALS, DELIMITERS, NUMBER, ReadOptions, named_option
from gist_select.data._text import at_line, shown

SAMPLE_ROWS = 100
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**22
_NONE = "\x1f"  # A delimiter that no file holds: one column.
_PHRASES = ("texts", "ids", "labels", "groups", "preselected")  # Roles whose cells may hold spaces.

Line = tuple[int, str]


class Row(NamedTuple):
    line: int  # Its first.
    cells: list[str]
    written: list[str]  # Its lines.


@dataclass(frozen=True)
class Dialect:
    """`exact` is for records: a quote must end its cell. `skipped` lines, such as Excel's sep=; hold no cells."""

    path: File
    delimiter: str
    exact: bool
    spaced: bool  # Whether spaces after a delimiter belong to it.
    skipped: int = 0
    quoted: bool = True
    decimal: str | None = None
    sampled: int = 0  # The last line of the sample.

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        """Split lines into rows. An empty line is a row without cells."""
        held: list[Line] = []

        def texts() -> Iterator[str]:
            for number, text in lines:
                held.append((number, text))
                if self.delimiter == " ":
                    text = " ".join(filter(None, text.strip().replace("\t", " ").split(" "))) + "\n"
                if not self.exact and text.count(self.delimiter) > _limits.COLUMNS:
                    raise at_line(self.path, number, f"it has more than the limit of {_limits.COLUMNS:,} columns")
                yield text if number > self.skipped else ""

        reader = csv.reader(
            texts(),
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE,
            skipinitialspace=self.spaced,
            strict=self.exact,
        )
        while True:
            limit = csv.field_size_limit(_limits.LINE_LENGTH)
            try:
                if (cells := next(reader, None)) is None:
                    return
            except csv.Error as error:
                raise at_line(self.path, held[0][0], f"{error}; is a quote left open, or not doubled?") from None
            finally:
                csv.field_size_limit(limit)  # It belongs to the whole process.
            if len(held) > 1 and not self.exact:  # Only quotes that pair up may join lines.
                list(replace(self, exact=True).rows(held))
            yield Row(held[0][0], cells, [text for _, text in held])
            held.clear()


def find_dialect(path: File, lines: Callable[[], Iterator[Line]], options: ReadOptions, role: str) -> Dialect:
    """Decide the delimiter from the first rows, and the quoting from the whole file.

    The role settles close calls: scores may be one column with decimal commas, and names may hold spaces.
    """
    sample, size = list[Line](), 0
    for line in itertools.islice((line for line in lines() if line[1].strip()), _SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line[1])) > _SAMPLE_CHARACTERS and len(sample) > 4:
            break
    if not sample:
        raise FormatError(f"{path} holds no rows")
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', sample[0][1], re.IGNORECASE)
    given = named_option(options.delimiter, "delimiter", DELIMITERS) or (declared[1] if declared else "")
    decimal = named_option(options.decimal, "decimal", DECIMALS)
    dialect = Dialect(path, given, False, True, sample[0][0] if declared else 0, True, decimal, sample[-1][0])
    if not given:
        dialect = replace(dialect, delimiter=_guess_delimiter(dialect, sample, role))
        may_be_decimal = dialect.delimiter == "," and role != "texts" and (decimal == "," or role in NUMBERS)
        if may_be_decimal and _is_one_column(path, sample[:SAMPLE_ROWS], decimal):
            dialect = replace(dialect, delimiter=_NONE, decimal=",")
    if role == "texts":
        opening, mark = sample[0][1], dialect.delimiter
        dialect = replace(
            dialect, exact=True, spaced=mark == " " or opening.count(f"{mark} ") == opening.count(mark) > 0
        )
    return replace(dialect, quoted=_is_quoted(dialect, lines))


def is_data(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or (cell.startswith("[") and cell.endswith("]"))


def _guess_delimiter(dialect: Dialect, sample: list[Line], role: str) -> str:
    """Choose the delimiter that splits the most rows alike. Spaces also occur within cells, so they come last."""
    usual = _files.USUAL_DELIMITERS.get(_files.suffix_of(dialect.path), ",")
    fits = {mark: _fit(replace(dialect, delimiter=mark), sample, role) for mark in dict.fromkeys(f"\t{usual};|,")}
    best = max(fits, key=fits.__getitem__)
    if role == "texts":  # A few of them may hold semicolons.
        return best if fits[best][0] > 0.75 or fits[usual][0] else usual
    if fits[best][0] <= 0.5:
        spaces = (replace(dialect, delimiter=" ", quoted=quoted) for quoted in (True, False))
        if max(_fit(other, sample, role) for other in spaces)[0] > fits[best][0]:
            return " "
    return best if fits[best][0] else _NONE


def _fit(dialect: Dialect, sample: list[Line], role: str) -> tuple[float, bool]:
    """Return the share of rows that a dialect splits alike, and for a tie whether they end in a number."""
    rows, mark = [], dialect.delimiter
    try:
        for row in itertools.islice(dialect.rows(sample), SAMPLE_ROWS):
            rows.append([cell.strip() for cell in row.cells])
    except FormatError as error:  # With another delimiter, a quote may never close.
        if "columns" in str(error):
            raise
        rows.insert(len(rows) // 2, [""])
    width, alike = Counter(map(len, reversed(rows))).most_common(1)[0] if rows else (0, 0)
    if width < 2 or any(re.fullmatch(r"\[[\s\d.,eE+-]*", cell) for cell in rows[-1]):  # It cuts up a vector.
        return 0, False
    if mark == " " and role in _PHRASES and not all(is_data(cells[-1]) for cells in rows[len(rows) // 2 :]):
        return 0, False
    if mark in "|;" and role in _PHRASES and len(rows[0]) == 1 and re.fullmatch(r"\w+", rows[0][0]):
        are_sentences = not any(map(is_data, rows[1])) and any(len(cell.split()) > 2 for cell in rows[1])
        if are_sentences or re.fullmatch(r"(?i)labels?|tags", rows[0][0]):  # The header of one column.
            return 0, False
    headers = (place for place, cells in enumerate(rows[:4]) if len(cells) == width and any(map(is_known, cells)))
    titles = next(headers, 0) * (mark != " ")
    last, weight = mark.join(rows[-1]), float(alike)
    if mark == "," and re.search(r"[\t;|]", last) and not re.search(r"(?<!\d),|,(?![-\d])", last):
        weight = max(alike - 2, 1) - 0.5  # They may be decimal commas, and a title may hold any character.
    return min(1, weight / (len(rows) - titles)), is_data(rows[-1][-1])


def _is_one_column(path: File, sample: list[Line], decimal: str | None) -> bool:
    """Tell whether lines such as 0,25 are single numbers."""
    texts = [text.strip() for _, text in sample]
    body = list(itertools.dropwhile(lambda text: not NUMBER.fullmatch(text), texts))
    heading = texts[: len(texts) - len(body)]
    if decimal == "." or not body or not all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", text) for text in body):
        return False
    if heading:
        return "," not in heading[-1]
    if (
        decimal == ","
        or all(re.fullmatch(r"0,.*|[01]|1,0+|.*[eE].*", text) for text in body)
        or any(re.search(r",0\d", text) for text in body)
    ):
        return True
    raise at_line(
        path, sample[0][0], f"{shown(body[0])} may be one number or two: set the option decimal to 'comma' or 'point'"
    )


def _is_quoted(dialect: Dialect, lines: Callable[[], Iterator[Line]]) -> bool:
    """Tell whether quotes enclose cells. Files with tabs or spaces often quote nothing, yet hold quotes."""
    rest = itertools.dropwhile(lambda line: '"' not in line[1], lines())
    widths = {len(text.split(dialect.delimiter.strip(" ") or None)) for _, text in rest if text.strip()}
    may_be_bare = dialect.delimiter in "\t "
    lines_are_rows = len(widths) == 1 and (widths != {1} or may_be_bare)
    if not widths or not (may_be_bare or lines_are_rows):
        return True
    found, joined = Counter[int](), 0
    try:
        for line, cells, written in replace(dialect, exact=True).rows(lines()):
            found[len(cells)] += bool(cells)
            joined = joined or line * (len(written) > 1)
    except FormatError:
        return not may_be_bare
    if not (joined and lines_are_rows and found.most_common(1)[0][0] in widths):
        return True
    quoted = not may_be_bare or widths == {1}
    reading = "They are read as one row" if quoted else "Each is read as a row, with its quotes"
    log.warning("%s, line %d: quotes enclose lines that look like rows. %s", dialect.path, joined, reading)
    return quoted
