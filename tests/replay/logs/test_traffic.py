"""Traffic profiles in every layout, with timestamps, totals and several columns of numbers."""

import json
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from replay import LogError, ReplayWarning
from replay.logs.options import ReadOptions
from replay.logs.traffic import read_traffic

START = datetime(2026, 1, 7, 13, tzinfo=UTC)  # a Wednesday
DAY, WEEK = [100.0 + hour for hour in range(24)], [100.0 + hour for hour in range(168)]
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
HOURS = "".join(f"{hour},{weight}\n" for hour, weight in enumerate(DAY))


SHUFFLED = sorted(
    ((day, hour, 24 * day + hour) for day in range(7) for hour in range(24)), key=lambda row: row[1]
)


@pytest.mark.parametrize(
    "profile",
    [
        "weekday,hour,weight\n" + "".join(f"{d},{h},{w}\n" for d, h, w in SHUFFLED),
        "weight,jour,heure\n" + "".join(f"{w},{d + 1},{h + 1}\n" for d, h, w in SHUFFLED),
        "".join(f"{d},{h},{w}\n" for d, h, w in SHUFFLED),
        "Day,Hour,Share\n"
        + "".join(f"{DAYS[d]},{h % 12 or 12} {'AP'[h // 12]}M,{100 * w}%\n" for d, h, w in SHUFFLED),
        "date,time,requests\n" + "".join(f"2026-01-{5 + d:02},{h:02}:00,{w}\n" for d, h, w in SHUFFLED),
        f",Sun,{','.join(DAYS[:6])}\n"
        + "".join(f"{h},{','.join(str(24 * (d % 7) + h) for d in range(6, 13))}\n" for h in range(24)),
        f"day,{','.join(map(str, range(24)))}\n"
        + "".join(f"{DAYS[d]},{','.join(map(str, range(24 * d, 24 * d + 24)))}\n" for d in range(7)),
        "hour,weight\n" + "".join(f"{w % 24},{w}\n" for w in range(168)),
    ],
    ids=["weekday", "other words", "no header", "spelled", "dates", "days across", "hours across", "no days"],
)
def test_a_traffic_profile_reads_as_it_was_meant(write, profile):
    assert read_traffic(write(profile)) == list(range(168))


def test_a_profile_whose_days_are_not_known_is_refused(write):
    with pytest.raises(LogError, match="each hour of each day once"):
        read_traffic(write("hour,weight\n" + "".join(f"{h},{w}\n" for _, h, w in SHUFFLED)))


def stamped(hours, spell=datetime.isoformat, per_hour=1, header="timestamp,requests\n", start=START):
    moments = [start + timedelta(hours=row / per_hour) for row in range(hours * per_hour)]
    weights = [WEEK[24 * moment.weekday() * (hours >= 168) + moment.hour] / per_hour for moment in moments]
    return header + "".join(
        f"{spell(moment)},{weight}\n" for moment, weight in zip(moments, weights, strict=True)
    )


SPELLINGS = {
    "ISO": datetime.isoformat,
    "offset": lambda moment: moment.astimezone(timezone(timedelta(hours=-5))).isoformat(),
    "epoch": lambda moment: int(moment.timestamp()),
    "milliseconds": lambda moment: int(moment.timestamp()) * 1000,
    "late scrapes": lambda moment: int(moment.timestamp()) + moment.hour % 3,
    "digits": lambda moment: f"{moment:%Y%m%d%H}",
    "bare hour": lambda moment: f"{moment:%Y-%m-%d %H}",
    "dotted": lambda moment: f"{moment:%d.%m.%Y %H:%M}",
    "named month": lambda moment: f'"{moment:%b %d, %Y %I:%M %p}"',
    "spreadsheet": lambda moment: moment.timestamp() / 86400 + 25569,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("hours", "expected"), [(24, DAY), (60, DAY), (168, WEEK), (400, WEEK)])
def test_timestamps_place_the_weights(write, spelling, hours, expected):
    assert read_traffic(write(stamped(hours, SPELLINGS[spelling]))) == expected


@pytest.mark.parametrize("header", ["", "bucket,n\n", "Hour (UTC),n\n", "date,n\n"])
@pytest.mark.parametrize("spelling", ["ISO", "epoch"])
def test_timestamps_need_no_usual_name(write, header, spelling):
    assert read_traffic(write(stamped(24, SPELLINGS[spelling], header=header))) == DAY


@pytest.mark.parametrize(
    ("header", "layout", "hours"),
    [
        ("time,n\n", "%F %T", 170),
        ("date,time,n\n", "%m/%d/%Y,%H:%M", 170),
        ("year,month,day,time,n\n", "%Y,%m,%d,%H:%M", 170),
        ("day,month,year,time,n\n", "%d,%b,%Y,%H:%M", 170),
        ("weekday,time,n\n", "%a,%H:%M", 168),
        ("slot,n\n", "%a %H:%M", 168),
        ("hour,minute,n\n", "%H,%M", 24),
    ],
)
def test_rows_finer_than_an_hour_are_added_up(write, header, layout, hours):
    profile = stamped(hours, lambda moment: moment.strftime(layout), 4, header)
    assert read_traffic(write(profile)) == (DAY if hours == 24 else WEEK)


def test_a_spreadsheets_days_are_dates(write):
    def spell(moment):
        return f"{int(SPELLINGS['spreadsheet'](moment))},{moment.hour}"

    assert read_traffic(write(stamped(168, spell, header="date,hour,n\n"))) == WEEK


def test_hours_are_those_of_the_time_zone(write):
    assert read_traffic(write(stamped(24)), ReadOptions(timezone="Europe/Paris")) == DAY[-1:] + DAY[:-1]
    local = stamped(24, SPELLINGS["dotted"])
    assert read_traffic(write(local), ReadOptions(timezone="Europe/Paris")) == DAY
    halves = read_traffic(write(stamped(24)), ReadOptions(timezone="Asia/Kolkata"))
    assert halves[6:8] == [100.5, 101.5]
    frame = pl.read_csv(write(stamped(24)), try_parse_dates=True)
    assert read_traffic(frame.with_columns(pl.col("timestamp").dt.convert_time_zone("Asia/Tokyo"))) == DAY


@pytest.mark.filterwarnings("ignore:.*lacks 1 row")
@pytest.mark.parametrize("start", [datetime(2026, 3, 25, tzinfo=UTC), datetime(2026, 10, 21, tzinfo=UTC)])
@pytest.mark.parametrize("layout", ["%F %T", "%FT%T%z"])
def test_a_week_in_which_the_clocks_change(write, start, layout):
    moments = [(start + timedelta(hours=row)).astimezone(ZoneInfo("Europe/Paris")) for row in range(169)]
    profile = "time,n\n" + "".join(f"{moment.strftime(layout)},{DAY[moment.hour]}\n" for moment in moments)
    assert read_traffic(write(profile), ReadOptions(timezone="Europe/Paris")) == DAY * 7


@pytest.mark.parametrize(
    ("profile", "error"),
    [
        (stamped(20), "no row for the hour from 09:00"),
        (stamped(24) + "2026-01-07T13:00:00Z,1\n", "2 rows for 2026-01-07 13:00"),
        (stamped(24) + "2026-01-07T13:20:00Z,1\n", "out of step"),
        (stamped(24) + "soon,1\n", 'line 26, column "timestamp": "soon" is not a time'),
        (stamped(24, lambda moment: f"{moment:%F %T} EST"), "is not a time"),
        (stamped(24, lambda moment: f"slot {moment:%H}", header="when,n\n"), "cannot place"),
        ("date,n\n" + "".join(f"2026-01-{day:02},5\n" for day in range(1, 25)), "1 day, 0:00:00 apart"),
        ("hour,n\n" + HOURS.replace("23,", "25,"), "each hour"),
    ],
    ids=lambda text: text[-20:],
)
def test_what_cannot_be_placed_is_refused(write, profile, error):
    with pytest.raises(LogError, match=error):
        read_traffic(write(profile))


def test_missing_rows_are_remarked_on(write):
    lines = stamped(48).splitlines(keepends=True)
    with pytest.warns(ReplayWarning, match="lacks 2 rows"):
        assert read_traffic(write("".join(lines[:5] + lines[7:]))) == DAY


@pytest.mark.parametrize(
    "profile",
    [
        f"hour,n\n{HOURS}Total,2676\n",
        f"hour,n\nGrand Total,2676\n{HOURS}Average,111.5\n",
        f"hour,n\n{HOURS},2676\n",
        f"{HOURS}Summe,2676\n",
        "".join(f"{weight}\n" for weight in [*DAY, 2676]),
        stamped(24) + "All,2676\n",
    ],
    ids=lambda text: text[-12:],
)
def test_totals_are_left_out(write, profile):
    assert read_traffic(write(profile)) == DAY


def test_a_grids_totals_are_left_out(write):
    grid = pl.DataFrame(
        {"hour": map(str, range(24))} | {day: WEEK[24 * at :][:24] for at, day in enumerate(DAYS)}
    )
    grid = pl.concat([grid, grid.select(pl.lit("Total").alias("hour"), pl.sum(*DAYS))]).reverse()
    grid = grid.select("hour", pl.sum_horizontal(DAYS).alias("Total"), *DAYS)
    assert read_traffic(write(grid.write_csv())) == WEEK
    turned = grid.reverse().drop("hour").transpose(include_header=True, column_names=grid["hour"].reverse())
    assert read_traffic(write(turned.write_csv())) == WEEK
    with pytest.raises(LogError, match="is a grid"):
        read_traffic(write(grid.write_csv()), ReadOptions(columns={"weight": "Mon"}))


@pytest.mark.parametrize("corner", ["Total requests", "Sum (requests)", "All"])
def test_a_grids_corner_may_sound_like_a_total(write, corner):
    by_day = [[DAYS[day], 1, *WEEK[24 * day :][:24]] for day in range(-1, 6)]
    by_hour = [[hour, 1, *WEEK[hour::24]] for hour in reversed(range(24))]
    for grid in ([[corner, "Summe", *range(24)], *by_day], [[corner, "row_total", *DAYS], *by_hour]):
        assert read_traffic(write("".join(",".join(map(str, row)) + "\n" for row in grid))) == WEEK


@pytest.mark.parametrize("names", [("seen", "cpm"), ("total_requests", "avg_cpm")])
def test_the_weights_are_never_a_silent_guess(write, names):
    path = write(f"hour,{','.join(names)}\n" + HOURS.replace("\n", ",7\n"))
    with pytest.raises(LogError, match=f'"{names[0]}", "{names[1]}" could each be the weights.*--column'):
        read_traffic(path)
    assert read_traffic(path, ReadOptions(columns={"weight": names[0]})) == DAY
    with pytest.raises(LogError, match='no column "other"'):
        read_traffic(path, ReadOptions(columns={"weight": "other"}))


def test_a_usual_name_or_the_only_numbers_are_the_weights(write):
    assert read_traffic(write("hour,n,note\n" + HOURS.replace("\n", ",fine\n"))) == DAY
    assert read_traffic(write("hour,weight,requests\n" + HOURS.replace("\n", ",7\n"))) == DAY
    for other in ("cpm", "impressions"):
        with pytest.warns(ReplayWarning, match=f'the weights are "requests", and not "{other}"'):
            assert read_traffic(write(f"hour,{other},requests\n" + HOURS.replace(",", ",7,"))) == DAY
    large = [2e8 + 60 * hour for hour in range(24)]  # as epoch seconds might be
    assert read_traffic({"requests": large}) == large


def test_the_command_takes_the_column_of_weights(write, pacer_command):
    rows = "".join(
        f"{START.timestamp() + 1800 * row},{row},c,{1 + row % 7},{1 + row % 5}\n" for row in range(96)
    )
    command = "replay", write("time,auction,campaign,value,market_price\n" + rows), "--budget", 40, "--json"
    both = write("hour,a,b\n" + "".join(f"{hour},{1 + hour**3},1\n" for hour in range(24)), "both.csv")
    one = write("hour,a\n" + "".join(f"{hour},{1 + hour**3}\n" for hour in range(24)), "one.csv")
    results = [
        json.loads(pacer_command(*command, "--traffic", *more)[1])["campaigns"]
        for more in ([one], [both, "--column", "weight=a"], [both, "--column", "weight=b"])
    ]
    assert results[0] == results[1] != results[2]
    assert "--traffic" in pacer_command(*command, "--column", "weight=a")[2]
    assert '"weight"' in pacer_command("inspect", command[1], "--column", "weight=a")[2]
