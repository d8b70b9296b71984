"""Times: the zones that files state, a spreadsheet's days, and readings that end up in 1970."""

import pytest

from stopwise import InputError

T = 1773446400  # 2026-03-14 00:00 UTC
DAY = 86400
SERIAL = 46095  # the same day
PERFMON = '"(PDH-CSV 4.0) ({})({})","\\\\WEB1\\Memory\\Pages/sec"\n'


@pytest.mark.parametrize(
    "content",
    [
        PERFMON.format("W. Europe Standard Time", -60) + '"03/14/2026 01:00:00.000","5"\n',
        PERFMON.format("Pacific Daylight Time", 420) + '"03/13/2026 17:00:00.000","5"\n',
        PERFMON.format("India Standard Time", -330).replace(",", "\t") + '"03/14/2026 05:30:00.000"\t"5"\n',
        "Time (UTC+2),x\n2026-03-14 02:00,5\n",
        '"Date Time, GMT-05:00",x\n2026-03-13 19:00,5\n',
        "Time (+02:00),x\n2026-03-14 02:00,5\n",
        "Time (UTC\u221205:00),x\n2026-03-13 19:00,5\n",
        "Time (UTC+5.5),x\n2026-03-14 05:30,5\n",
        "Time (PT),x\n2026-03-13 17:00,5\n",
        "Time (Eastern Time),x\n2026-03-13 20:00,5\n",
        "Time zone: +02:00\ntime,x\n2026-03-14 02:00,5\n",
        "Time zone: unheard of\ntime,x\n2026-03-14T00:00Z,5\n",
        "latitude,timezone,height\n52.5,Europe/Berlin,38\n\ntime,x\n2026-03-14T01:00,5\n",
        "time_CET,x\n2026-03-14 01:00,5\n",
        "Time [America/New_York],x\n2026-03-13 20:00,5\n",
        "Date,Time (JST),x\n2026-03-14,09:00,5\n",
        "# Time zone: Asia/Tokyo\ntime,x\n2026-03-14 09:00,5\n",
        "All times are in EDT\n\ntime,x\n2026-03-13 20:00,5\n",
        "time,x\nCET,percent\n2026-03-14 01:00,5\n",
        "time,timezone,x\n2026-03-14 01:00,Europe/Berlin,5\n",
        "time,tz,x\n2026-03-13 17:00,Pacific Standard Time,5\n",
        "time,utc_offset,x\n2026-03-14 01:00,+0100,5\n",
        "time,timezone,x\n2026-03-14T00:00Z,Europe/Berlin,5\n",
        "time,x\n2026-03-14 01:00:00 CET,5\n",
        "time,x\nFri Mar 13 17:00:00 PDT 2026,5\n",
        "time,x\n2026-03-14 01:00:00 +0100 CET,5\n",
        "time,x\n2026-03-14T01:00+01:00[Europe/Berlin],5\n",
        "time,x\n2026-03-14 01:00 Europe/Berlin,5\n",
        "time,x\n3/14/2026 1:00 AM GMT+1,5\n",
        "time,x\nSat Mar 14 2026 01:00:00 GMT+0100 (Central European Standard Time),5\n",
        f"time (CST),x\n{T},5\n",
    ],
)
@pytest.mark.parametrize("flag", [None, "Australia/Sydney"])
def test_a_zone_that_the_file_states_is_used(rows, content, flag):
    found, warned = rows(content, timezone=flag)
    assert [(value, time) for _, value, time in found] == [(5, T)] and not warned


@pytest.mark.parametrize("header", ["Test time", "latest", "time (west)", "time in BEST form"])
def test_other_words_are_no_zone(rows, header):
    assert rows(f"{header},x\n2026-03-14 00:00,5\n")[0] == [("x", 5, T)]


def test_a_performance_log_has_the_month_first(rows):
    for header in (PERFMON.format("UTC", 0), '"(PDH-CSV 4.0)","x"\n'):
        assert rows(header + '"03/04/2026 00:00:00.000","5"\n')[0][0][2] == T - 10 * DAY


def test_a_flagged_zone_takes_a_headers_offset_through_summer(rows):
    log = (
        PERFMON.format("W. Europe Standard Time", -60)
        + '"03/14/2026 01:00:00.000","5"\n"04/14/2026 02:00:00.000","5"\n'
    )
    assert [time for *_, time in rows(log, timezone="Europe/Berlin")[0]] == [T, T + 31 * DAY]
    assert rows("time (UTC),x\n2026-04-14 00:00,5\n", timezone="Europe/London")[0][0][2] == T + 31 * DAY


@pytest.mark.parametrize(
    "content",
    [
        "time (CST),x\n2026-03-14 08:00,5\n",
        "time (ULAT),x\n2026-03-14 08:00,5\n",
        "time,x\n2026-03-14 08:00 ULAT,5\n",
        "Time zone: Beijing\ntime,x\n2026-03-14 08:00,5\n",
    ],
)
def test_an_unclear_zone_is_asked_for(rows, content):
    with pytest.raises(InputError, match="--timezone"):
        rows(content)
    assert rows(content, timezone="Asia/Shanghai")[0] == [("x", 5, T)]


def daily(header, spell=str, step=1, count=30):
    return f"{header},x\n" + "".join(f"{spell(SERIAL + step * n)},5\n" for n in range(count))


@pytest.mark.parametrize(
    ("header", "step", "warned"),
    [("Date", 1, False), ("Order date", 1, False), ("Week", 7, False), ("time", 1, True), ("Jour", 7, True)],
)
@pytest.mark.parametrize("spell", [str, "{}.00".format])
def test_whole_numbers_may_be_a_spreadsheets_days(rows, header, step, warned, spell):
    expected = [("x", 5, T + DAY * step * n) for n in range(30)]
    assert rows(daily(header, spell, step)) == (expected, {"guessed_serials"} if warned else set())


@pytest.mark.parametrize("spell", ["{:.4E}".format, '"{:,}"'.format, lambda day: f"{day:,}".replace(",", "\u00a0")])
def test_days_in_a_format_for_numbers(rows, spell):
    assert rows(daily("Date", spell)) == rows(daily("Date"))


def test_a_spreadsheets_days_beside_a_clock_or_keys(rows):
    assert rows(f"Date,Time,x\n{SERIAL},02:30:00,5\n")[0] == [("x", 5, T + 9000)]
    long = "host,Order day,value\n" + "".join(f"{host},{SERIAL + n},5\n" for host in "ab" for n in range(9))
    assert rows(long)[0][9] == ("b", 5, T)


def test_values_of_that_size_are_no_dates(rows):
    assert rows("per_day,x\n" + "".join(f"{SERIAL + 7 * n % 11},5\n" for n in range(11)))[0][0] == (
        "per_day",
        SERIAL,
        None,
    )


@pytest.mark.parametrize(
    "content",
    [
        daily("time", step=60),
        daily("elapsed"),
        "t,x\n0,5\n1,5\n",
        "date,x\n202603,5\n202604,5\n",
        "date,x\n260314,5\n260315,5\n",
        "time,x\n02:00:00,5\n02:01:00,5\n",
        '{"time": 12.5, "value": 5}\n',
        "cpu load=5 20526\n",
    ],
)
def test_a_reading_in_1970_is_not_taken_silently(rows, content):
    found, warned = rows(content)
    assert warned == {"times_of_1970"}
    assert rows(content, dates="seconds") == (found, set())


def test_the_flag_says_what_numbers_count(rows):
    assert rows(daily("time", step=60), dates="serial")[0][1] == ("x", 5, T + 60 * DAY)
    assert rows(daily("Date"), dates="seconds")[0][0] == ("x", 5, SERIAL)


@pytest.mark.parametrize(
    "content",
    [
        'time,x\n"Mar 14, 2026 @ 16:00:00.000",5\n',
        "time,x\n[14/Mar/2026:17:00:00 +0100],5\n",
        "date,time,half,x\n2026-03-14,04:00,PM,5\n",
        "date,hour,x\n2026-03-14,16,5\n",
        f"Date,Time,x\n{SERIAL},0.666666666666667,5\n",
    ],
)
def test_other_ways_to_write_four_in_the_afternoon(rows, content):
    assert rows(content) == ([("x", 5, T + 16 * 3600)], set())


def test_months(rows):
    assert rows("month,x\n2026-03,5\n")[0] == [("x", 5, T - 13 * DAY)]


def test_a_column_of_zones_may_have_many(rows):
    clocks = {"Europe/Berlin": "01:00", "Asia/Tokyo": "09:00", "Africa/Nairobi": "03:00"}
    content = "time,host,tz,x\n" + "".join(
        f"2026-03-14 {clock},{zone[-4:]},{zone},5\n" for zone, clock in clocks.items()
    )
    assert [time for *_, time in rows(content)[0]] == [T, T, T]


def test_days_with_a_time_of_day_under_any_name(rows):
    found, warned = rows(daily("When", step=1 / 24))
    assert (found[6], warned) == (("x", 5, T + 6 * 3600), {"guessed_serials"})
    assert rows(f"x,Logged\n5,{SERIAL}.25\n", dates="serial")[0] == [("x", 5, T + 6 * 3600)]


def test_times_that_are_not_understood_are_mentioned(rows):
    assert rows("Zeitpunkt,x\n" + "".join(f"{n}. M\u00e4rz 2026 10:00,5\n" for n in range(1, 9)))[1] == {"unread_times"}


def test_the_year_may_come_first(rows):
    content = "time,x\n26/03/14 00:00,5\n26/03/15 00:00,5\n"
    with pytest.raises(InputError, match="year first"):
        rows(content)
    assert rows(content, dates="ymd")[0] == [("x", 5, T), ("x", 5, T + DAY)]
