"""A column is a key for how it behaves, and not only for its name."""

import numpy as np
import pytest

from stopwise import InputError

T = 1773446400  # 2026-03-14 00:00 UTC


def table(header, row, count=60):
    return f"{header}\n" + "".join(",".join(map(str, row(n))) + "\n" for n in range(count))


def keys_of(found):
    return {key for key, *_ in found}


@pytest.mark.parametrize("name", ["commit", "id", "name", "host", "Key"])
@pytest.mark.parametrize("gap", [1, 86400])
def test_a_column_that_never_repeats_is_no_key(rows, name, gap):
    found, warned = rows(table(f"time,{name},build,test", lambda n: (T + gap * n, f"run-{n}", 50, 7)))
    assert found[:2] == [("build", 50, T), ("test", 7, T)] and keys_of(found) == {"build", "test"}
    assert warned == (set() if name == "commit" else {"no_key"})


@pytest.mark.parametrize("count", [8, 60])
def test_a_build_that_ran_twice_does_not_make_a_key(rows, count):
    content = table("time,commit,seconds", lambda n: (T + 60 * n, f"c{n - (n == 40)}x", 50), count)
    assert keys_of(rows(content)[0]) == {"seconds"}


def test_an_id_that_numbers_the_rows_is_no_series_either(rows):
    assert keys_of(rows(table("time,id,seconds", lambda n: (T + 60 * n, 900 + 3 * n, 50)))[0]) == {"seconds"}
    assert keys_of(rows(table("id,seconds", lambda n: (f"{n}-a-b", 50)))[0]) == {"seconds"}


def test_beside_a_key_a_row_id_is_left_out(rows):
    content = table("time,id,host,value", lambda n: (T + n, f"r-{n}", f"web{n % 2}", 5))
    assert keys_of(rows(content)[0]) == {"web0", "web1"}


@pytest.mark.parametrize(
    ("header", "row", "count"),
    [
        ("time,name,value", lambda n: (T, f"k{n}", 5), 60),
        ("time,host,value", lambda n: (T + n / 100, f"k{n}", 5), 60),
        ("time,id,value", lambda n: (T + n / 100, f"k{n}", 5), 3000),
        ("time,host,value", lambda n: (T + 60 * n, f"k{n}", 5), 12),
        ("host,value", lambda n: (f"k{n}", 5), 60),
        ("time,key,value", lambda n: (T + 60 * n, f"k{n}", 5), 60),
    ],
    ids=["one moment", "one round", "a large fleet", "few rows", "no times", "as on the wire"],
)
def test_one_report_from_each_series_keeps_its_keys(rows, header, row, count):
    found, warned = rows(table(header, row, count))
    assert keys_of(found) == {f"k{n}" for n in range(count)} and not warned


@pytest.mark.parametrize("name", ["id", "service", "sensor"])
@pytest.mark.parametrize("digits", [None, 1])
def test_one_more_measurement_is_no_key(rows, name, digits):
    readings = [round(float(x), digits) for x in np.random.default_rng(0).normal(45, 2, 60)]
    found, warned = rows(table(f"time,user,{name}", lambda n: (T + 60 * n, 50, readings[n])))
    assert [value for key, value, _ in found if key == name] == readings and warned == {"no_key"}
    assert keys_of(found) == {"user", name}


def test_the_only_column_of_numbers_holds_the_values(rows):
    assert rows(table("time,metric", lambda n: (T + n, n % 2), 2)) == ([("metric", 0, T), ("metric", 1, T + 1)], set())


def test_the_idle_time_of_an_idle_machine_is_no_key(rows):
    assert keys_of(rows(table("time,us,sy,id", lambda n: (T + n, 0, 0, 100)))[0]) == {"us", "sy", "id"}


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,id,load", lambda n: (T + n, n % 3, 5), {"0", "1", "2"}),
        ("time,id,load", lambda n: (T + n, 7, 5), {"7"}),
        ("time,id,load", lambda n: (T + n // 2, 1.5 + n % 2, 5), {"1.5", "2.5"}),
        ("time,id,value", lambda n: (T + n, min(n, 2), 5), {"0", "1", "2"}),
        ("time,sensor_id,load", lambda n: (T + n, min(n, 2), 5), {"0", "1", "2"}),
    ],
    ids=["in turns", "one series", "at the same times", "long form", "named as an id"],
)
def test_numbers_that_name_series_stay_keys(rows, header, row, keys):
    assert keys_of(rows(table(header, row))[0]) == keys


def test_the_flags_overrule_behaviour(rows):
    content = table("time,id,host,a,b", lambda n: (T + 60 * n, f"r-{n}", "web", 1, 2))
    assert len(keys_of(rows(content, key_column=("id",))[0])) == 120
    assert keys_of(rows(content, key_column=("none",))[0]) == {"a", "b"}
    assert keys_of(rows(content, key="mine", value_column=("a",))[0]) == {"mine"}
    assert keys_of(rows(f"time,none,a\n{T},x,1\n", key_column=("none",))[0]) == {"x"}
    with pytest.raises(InputError, match="no column 'none'"):
        rows(content, key_column=("none", "host"))


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " \u200b"])
@pytest.mark.parametrize(
    "line",
    ["time,host,value\n{time},web{space}1,5\n", '{{"time": {time}, "key": "web{space}1", "value": 5}}\n'],
    ids=["csv", "json"],
)
def test_a_no_break_space_does_not_split_a_key(rows, line, space):
    found, _ = rows(line.format(time=T, space=" ") + line.format(time=T + 1, space=space))
    assert found == [("web 1", 5, T), ("web 1", 5, T + 1)]


@pytest.mark.parametrize("typed", ["free memory", "free\u00a0memory"])
def test_nor_does_one_hide_a_column(rows, typed):
    assert rows(f"time,free\u00a0memory,x\n{T},5,6\n", value_column=(typed,))[0] == [("free memory", 5, T)]


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,host,mount,used", lambda n: (T + 60 * (n // 2) + n % 2 / 100, "h", f"m{n % 2}", 5), {"h/m0", "h/m1"}),
        ("time,line,volt", lambda n: (T + 60 * (n // 3) + n % 3, n % 3, 5), {"0", "1", "2"}),
        ("time,machineID,volt", lambda n: (T + 30 * n, n % 2, 5), {"0", "1"}),
    ],
)
def test_series_whose_times_differ_a_little_are_told_apart(rows, header, row, keys):
    found, warned = rows(table(header, row))
    assert (keys_of(found), warned) == (keys, {"guessed_keys"})


def test_the_weekday_of_working_days_is_only_mentioned(rows):
    found, warned = rows(table("time,host,wd,x", lambda n: (T + 86400 * (n + n // 5 * 2), "h", f"d{n % 5}", 5)))
    assert (keys_of(found), warned) == ({"h"}, {"ignored_id"})


def test_a_reading_that_changes_at_a_gap_is_no_key(rows):
    assert keys_of(rows(table("time,cores,x", lambda n: (T + n + 99 * (n // 30), 4 + n // 30, 5)))[0]) == {"cores", "x"}


def test_a_long_column_of_new_names_without_times_is_mentioned(rows):
    assert rows(table("pod,x", lambda n: (f"p-{n}", 5), 3000))[1] == {"no_key"}


def test_a_text_that_goes_with_the_key_is_not_mentioned(rows):
    assert rows(table("time,host,rack,x", lambda n: (T + n, f"h{n % 2}", f"r{n % 2}", 5)))[1] == set()


def test_a_builds_number_is_no_series(rows):
    assert keys_of(rows(table("time,build_id,paid", lambda n: (T + 60 * n, 7 * n, n)))[0]) == {"paid"}


def test_two_ids_are_keys_however_unevenly_they_report(rows):
    assert keys_of(rows(table("time,id,load", lambda n: (T + n, int(n % 9 == 0), 5)))[0]) == {"0", "1"}


def test_fractions_do_not_tell_series_apart(rows):
    found, warned = rows(table("time,share,load", lambda n: (T + n // 2, 0.5 + n % 2, 5)))
    assert (keys_of(found), warned) == ({"share", "load"}, {"merged_series"})
