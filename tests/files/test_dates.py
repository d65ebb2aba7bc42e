import datetime

import pytest

from jaxrb.files.logs.time_column import readings

MONDAY = datetime.date(2026, 6, 1).toordinal()


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("lundi 1er juin 2026", 0),
        ("lun. 1 juin 2026 à 10h30", 10.5),
        ("Montag, den 1. Juni 2026", 0),
        ("Mo., 1. Juni 2026 10:30 Uhr", 10.5),
        ("lunes, 1º de junio de 2026", 0),
        ("segunda-feira, 1 de junho de 2026", 0),
        ("lunedì 1° giugno 2026", 0),
        ("maandag 1 juni 2026", 0),
        ("mar. 2 juin 2026", 24),
        ("2026-06-01 (Mo)", 0),
        ("1 June 2026, Monday", 0),
        ("June 1st, 2026", 0),
        ("20260601103000", 10.5),
        ("202606011030", 10.5),
        ("20260601T103000Z", 10.5),
        ("Mon Jun 01 10:30:00 2026", 10.5),
        ("Mon Jun  1 10:30:00 CEST 2026", 10.5),
        ("Mon Jun 01 10:30:00 +0000 2026", 10.5),
        ("Mon Jun 01 2026 10:30:00 GMT+0200 (Central European Summer Time)", 10.5),
        ("Mon, 01 Jun 2026 10:30:00 +0200", 10.5),
    ],
)
def test_a_date_keeps_its_day_and_its_time(text, hours):
    (reading,) = readings([text], None)
    assert reading.in_days
    assert reading.times[0] == pytest.approx(MONDAY + hours / 24, abs=1e-7, rel=0)
