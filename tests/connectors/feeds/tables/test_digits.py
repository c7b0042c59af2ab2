import re
from datetime import datetime, timedelta

import pytest

from fsh_stream.errors import InputError
from fsh_stream.units import datetime_ns
from tests.connectors.feeds import samples as s
from tests.connectors.feeds.samples import column, read, write

SECOND, HOUR = 10**9, 3600 * 10**9


MOMENTS = [datetime(2024, 3, 15, 9, 59, 30) + timedelta(milliseconds=1187 * row) for row in range(60)]
NS = [datetime_ns(moment) for moment in MOMENTS]


def times_of(tmp_path, cells, header="time", **options):
    path = write(tmp_path, s.quote_table(s.walk(len(cells)), cells, f"{header},bid,bid_size,ask,ask_size"))
    return column(read(path, **options), "ts")


@pytest.mark.parametrize("pattern", [None, "%H%M%S%f"])
@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize(
    "as_number", [int, str, lambda text: f"{int(text)}.0", lambda text: f'"{int(text):,}"']
)
@pytest.mark.slow
def test_a_packed_time_of_day(tmp_path, pattern, digits, as_number):
    cells = [f"2024-03-15,{as_number(f'{moment:%H%M%S%f}000'[: 6 + digits])}" for moment in MOMENTS]
    assert times_of(tmp_path, cells, "date,time", time_format=pattern) == NS


@pytest.mark.parametrize(
    "pattern", ["%Y%m%d%H%M%S%f", "%Y%m%d %H%M%S%f", "%d.%m.%Y %H:%M:%S:%f", "%y%m%d%H%M%S.%f"]
)
def test_a_fraction_is_one_of_a_second(tmp_path, pattern):
    assert (
        times_of(tmp_path, [moment.strftime(pattern)[:-3] for moment in MOMENTS], time_format=pattern) == NS
    )


@pytest.mark.parametrize(
    ("header", "written", "count"),
    [
        ("time", lambda moment: f"{moment:%Y%m%d%H%M%S%f}"[:-3], 60),
        ("date,time", lambda moment: f"20240315,{moment:%-H%M%S%f}"[:-3], 3),
        ("date", lambda moment: f"{datetime_ns(moment) / 86_400e9 + 25_569:.11f}", 2),
    ],
)
def test_the_advised_pattern_gives_the_right_times(tmp_path, header, written, count):
    cells = list(map(written, MOMENTS[:count]))
    with pytest.raises(InputError) as raised:
        times_of(tmp_path, cells, header)
    advised = re.search(r"--time-format (\S+),", str(raised.value))[1]
    assert times_of(tmp_path, cells, header, time_format=advised) == NS[:count]


def test_a_pattern_of_date_and_time_serves_two_columns(tmp_path):
    assert times_of(tmp_path, ["03/04/2024,00:00:00"], "date,time", time_format="%m/%d/%Y %H:%M:%S") == [
        datetime_ns(datetime(2024, 3, 4))
    ]


@pytest.mark.slow
def test_serial_days(tmp_path):
    days = [ns / 86_400e9 + 25_569 for ns in NS]
    assert times_of(tmp_path, days) == NS
    assert times_of(tmp_path, days, timezone="Etc/GMT+1") == [ns + HOUR for ns in NS]
    assert times_of(tmp_path, [f"45366,{day % 1:.11f}" for day in days], "date,time") == NS


def test_counts_since_midnight_stay_counts(tmp_path):
    seconds = [f"2024-03-15,{ns % (24 * HOUR) / SECOND:.9f}" for ns in NS]
    assert times_of(tmp_path, seconds, "date,time") == NS
    whole = times_of(tmp_path, [f"2024-03-15,{34_200 + 3 * row}" for row in range(60)], "date,time")
    assert whole[-1] - whole[0] == 177 * SECOND
