"""A time column that a spreadsheet has converted with the day and the month swapped."""

import io
from datetime import datetime, timedelta

import openpyxl
import pytest

from streamd.core.errors import DataError
from testbed.ingest import at, read


def moments(days, start=datetime(2025, 3, 5), hours=6):
    return [start + timedelta(hours=hours * n) for n in range(days * 24 // hours)]


def converted(moment, pattern="%m/%d/%Y %H:%M"):
    is_text = moment.day > 12
    return f"{moment:{pattern}}" if is_text else moment.replace(month=moment.day, day=moment.month)


def workbook(cells):
    book = openpyxl.Workbook()
    for row in [("time", "a"), *((cell, 1) for cell in cells)]:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def text(cells):
    return "time,a\n" + "".join(f"{cell},1\n" for cell in cells)


@pytest.mark.parametrize("write", [workbook, text])
@pytest.mark.parametrize("pattern", ["%m/%d/%Y %I:%M %p", "%d/%m/%Y %H:%M"])
@pytest.mark.parametrize(
    "truth",
    [moments(45), moments(45)[::-1], moments(5), moments(365, datetime(2025, 1, 1), 24)],
    ids=["weeks", "newest first", "all converted", "a year"],
)
def test_swapped_dates_are_refused_and_the_setting_mends_them(tmp_path, write, pattern, truth):
    content = write([converted(moment, pattern) for moment in truth])
    with pytest.raises(DataError, match=r"swapped day and month .* data\.swapped_dates"):
        read(tmp_path, content)
    found = read(tmp_path, content, data={"swapped_dates": True})
    assert [item.time for item in found] == sorted(at(moment.isoformat()) for moment in truth)


@pytest.mark.parametrize(
    "cells",
    [
        [m if m.day <= 12 else f"{m:%m/%d/%Y %H:%M}" for m in moments(45)],
        [datetime(2025, month, 1) for month in range(1, 13)],
        moments(5),
    ],
    ids=["half text", "monthly", "a few days"],
)
def test_right_dates_are_left_alone(tmp_path, cells):
    assert read(tmp_path, text(cells)) == read(tmp_path, text(cells), data={"swapped_dates": False})


def test_the_setting_is_held_against_a_sound_file(tmp_path):
    with pytest.raises(DataError, match=r"2025-03-13 contradicts data\.swapped_dates"):
        read(tmp_path, text(moments(45)), data={"swapped_dates": True})
