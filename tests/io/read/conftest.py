import csv

import pytest
from openpyxl import Workbook

from ebdask.io.read.text import blocks


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut text into many partitions, at places that fall anywhere in a record."""
    monkeypatch.setattr(blocks, "PIECE_BYTES", 97)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400)


@pytest.fixture(params=["text", "sheet"])
def either(request, write, tmp_path):
    """Saves comma-separated text as it is, or as a spreadsheet would hold it."""

    def as_sheet(text):
        book = Workbook()
        for line in text.splitlines():
            is_prose = ", " in line and not line.startswith('"')
            book.active.append(
                [line] if is_prose else [c or None for c in next(csv.reader([line]))]
            )
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write if request.param == "text" else as_sheet
