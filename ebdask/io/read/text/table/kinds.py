"""What kind of row this is, against the types of the body's columns."""

import re
from enum import Enum, auto

from ebdask.io.read.text.table.body import COMMENT, YEAR, Body, Row, filled, first_place, span

QUANTITY = re.compile(r"[-+]?\d{1,3}([.,]\d+)? ?\w{1,4}")  # Such as 12 kg.
DASHES = re.compile(r"[-=+:]+")


class Kind(Enum):
    """The examples are rows of a table whose data look like `Ayr,1.5,0.25`."""

    EMPTY = auto()
    #: `---,---,---`: a line, as database shells and Markdown draw.
    RULE = auto()
    #: `#CHROM,BETA,SE` or `# by area, sex, age`: a header, or a comment with commas.
    COMMENT = auto()
    #: `# Deaths`, `Author:,Ann` or `Wick,,`: a title, a note, or a unit without values.
    TEXT = auto()
    #: `area,rate`: words, in more or fewer fields than the table has.
    RAGGED_WORDS = auto()
    #: `area,rate,se`: different words in all the columns of numbers, beside no likely id.
    NAMES = auto()
    #: `,%,%`: words, and nothing where the data have their ids.
    LABELS = auto()
    #: `Wick,oops,oops` or `id,x,y`: words that may be names, or bad values.
    WORDS = auto()
    #: `area,2022,2023`: years, in columns that hold none.
    YEARS = auto()
    #: `Wick,oops,1`, `id,mean,97.5%` or `,0,1`: likely data, but perhaps a header.
    MIXED = auto()
    #: `Rows,3,` or `# seed,7,8`: a detail of the export, or an odd unit.
    DETAIL = auto()
    #: `Wick,4`: a row that is cut short, or half empty.
    PARTIAL = auto()
    DATA = auto()


WITH_VALUES = (Kind.DATA, Kind.PARTIAL, Kind.DETAIL, Kind.MIXED)


def kind_of(row: Row, body: Body) -> Kind:
    if not (cells := filled(row)):
        return Kind.EMPTY
    if is_rule(row, body):
        return Kind.RULE
    is_caption = len(cells) > 1 and cells[0].endswith(":") and not cells[1].endswith(":")
    is_aside, fits = is_caption or bool(COMMENT.match(cells[0])), body.fits(row)
    if not body.numbers:
        return Kind.TEXT if is_aside or 2 * len(cells) <= len(body.used) else Kind.WORDS
    holds_data, words = body.holds_data(row), body.words(row)
    is_unit = fits and (holds_data or body.is_like_data(row[:1]))
    if cells[0].startswith("#") and words and not is_unit:
        return Kind.COMMENT
    if is_aside:
        return Kind.DETAIL if fits and holds_data else Kind.TEXT
    if holds_data and span(row) == 2 < len(body.used) and not YEAR.fullmatch(cells[-1]):
        return Kind.DETAIL
    if not words and not holds_data:
        return Kind.PARTIAL if fits and len(cells) > 1 else Kind.TEXT
    if not fits:
        return Kind.PARTIAL if not words else Kind.RAGGED_WORDS if len(cells) > 1 else Kind.TEXT
    return _kind_of_whole_row(row, body, words)


def _kind_of_whole_row(row: Row, body: Body, words: list[str]) -> Kind:
    cells, measured = filled(row), body.measured(row)
    years = [row[i] for i in body.numbers if i not in body.years and YEAR.fullmatch(row[i].strip())]
    values = len(filled(measured)) - len(words) - len(years)
    counts = [str(place) for place in range(len(measured) + 1)]
    are_places = cells == counts or (len(measured) > 1 and measured in (counts[:-1], counts[1:]))
    if values and not words and not are_places:
        return Kind.DATA if 2 * len(cells) > len(body.used) else Kind.PARTIAL
    is_like_data = body.is_like_data(row)
    if first_place(row) > body.used[0] and words and not (values or is_like_data):
        return Kind.LABELS
    if len(cells) == 1 < len(body.used):
        return Kind.PARTIAL if years else Kind.TEXT
    if years and not values:
        is_one_year = len(set(years)) == 1 < len(years) == len(measured)
        return Kind.NAMES if is_one_year and not is_like_data else Kind.YEARS
    if values >= len(words) or (not values and body.is_like_data(row[:1])):
        return Kind.MIXED
    letters = {re.sub(r"[\W_]", "", word.lower()) for word in words if not QUANTITY.fullmatch(word)}
    are_names = len(words) == len(measured) and len(letters) > 1 and max(map(len, letters)) > 1
    return Kind.NAMES if are_names and not is_like_data else Kind.WORDS


def is_rule(row: Row, body: Body) -> bool:
    """Where only numbers belong, --- is a missing value."""
    if not all(map(DASHES.fullmatch, filled(row))) or max(map(len, filled(row)), default=0) < 3:
        return False
    cells = {place: text for place, cell in enumerate(row) if (text := cell.strip())}
    is_alone = len(cells) == 1 and not cells.keys() & set(body.numbers)
    is_over_words = any(
        place in cells and re.search(r"[^\W\d]", text) for place, text in body.shapes
    )
    return is_alone or is_over_words or not set(cells.values()) <= body.no_value
