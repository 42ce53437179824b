"""``person_periods``, against a plain loop."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctmle

COLUMNS = {"subject": "id", "time": "day", "end": "futime", "status": "status", "verbose": False}


def visits(seed, n=40):
    rng, frames = np.random.default_rng(seed), []
    for who in range(n):
        days = rng.integers(20) + np.unique(rng.integers(0, 40, rng.integers(1, 7)))
        x = np.where(rng.random(len(days)) < 0.3, np.nan, rng.normal(size=len(days)))
        own = {"id": who, "day": days, "x": x, "sex": rng.choice(["f", "m"]), "status": who % 3}
        own |= {"futime": days[-1] + rng.integers(12), "entered": rng.choice(days)}
        frames.append(pd.DataFrame(own))
    return pd.concat(frames).sample(frac=1, random_state=seed)


def by_a_loop(records, ends, entry=None, carry=np.inf):
    rows = []
    for who, own in records.sort_values("day").groupby("id"):
        origin, last = own[entry or "day"].iloc[0], own.iloc[-1]
        for period, (start, stop) in enumerate(zip([0, *ends], ends, strict=False), start=1):
            followed = last.futime - origin
            if followed <= start and period > 1:
                break
            row = {"id": who, "period": period}
            for name in ("x", "sex", "entered"):
                age = origin + start - own.day
                known = own[name][(age >= 0) & (age <= carry)].dropna()
                row[name] = known.iloc[-1] if len(known) else np.nan
            if followed <= stop and last.status:
                rows.append(row | {"status": last.status, "share_followed": 1})
            else:
                share = min(1, (followed - start) / (stop - start))
                rows.append(row | {"status": 0 if share == 1 else np.nan, "share_followed": share})
    return pd.DataFrame(rows)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize("carry", [None, 0, 6])
@pytest.mark.parametrize("entry", [None, "entered"])
@pytest.mark.parametrize("every", [5, 2.5, [3, 10, 25]])
def test_it_equals_a_plain_loop(every, entry, carry):
    records = visits(1)
    before = records.copy()
    found = ctmle.person_periods(records, every=every, entry=entry, carry=carry, **COLUMNS)
    ends = every if isinstance(every, list) else every * np.arange(1, 30)
    assert_same(found, by_a_loop(records, ends, entry, np.inf if carry is None else carry))
    assert records.equals(before)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(2, 15), st.integers(1, 6), st.sampled_from([None, 4]))
def test_no_value_from_after_a_periods_start_reaches_it(seed, every, period, carry):
    records = visits(seed, 9)
    is_later = (records.day - records.entered > (period - 1) * every).to_numpy()
    changed = records.assign(
        x=np.where(is_later, 99, records.x), sex=np.where(is_later, "?", records.sex)
    )
    tables = (
        ctmle.person_periods(each, every=every, entry="entered", carry=carry, **COLUMNS)
        for each in (records, changed)
    )
    assert_same(*(each[each.period <= period] for each in tables))


CLOCKS = {
    "dates": (lambda days: pd.Timestamp("2020-02-20") + pd.to_timedelta(days, "D"), 5),
    "text": (lambda days: (pd.Timestamp(0) + pd.to_timedelta(days, "D")).dt.strftime("%F"), 5),
    "summer time": (
        lambda days: (pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D")).dt.tz_localize(
            "CET"
        ),
        pd.Timedelta(days=5),
    ),
    "durations": (lambda days: pd.to_timedelta(days, "D"), 5),
    "ages": (lambda days: 61.3 + days / 10, 0.5),
    "single precision": (lambda days: (days / 365.25).astype("float32"), 5 / 365.25),
}


@pytest.mark.parametrize(("clock", "every"), CLOCKS.values(), ids=CLOCKS)
def test_any_clock_gives_the_same_table(clock, every):
    records = visits(2).reset_index(drop=True)
    own = records.assign(day=clock(records.day), futime=clock(records.futime))
    assert_same(
        ctmle.person_periods(own, every=every, **COLUMNS),
        ctmle.person_periods(records, every=5, **COLUMNS),
    )


def intervals():
    records = visits(3).sort_values(["id", "day"], ignore_index=True)
    stops = records.groupby("id").day.shift(-1)
    return records, records.assign(
        futime=stops.fillna(records.futime), status=records.status * stops.isna()
    )


def test_start_stop_rows_and_split_records_give_the_same_table():
    records, rows = intervals()
    split = pd.concat([records.assign(x=np.nan), records.assign(sex=None)])
    for each in (rows, split):
        assert_same(*(ctmle.person_periods(own, every=5, **COLUMNS) for own in (each, records)))
    with pytest.warns(ctmle.CTMLEWarning, match="not their subject's last"):
        ctmle.person_periods(rows.assign(status=records.status), every=5, **COLUMNS)


@pytest.mark.parametrize(
    ("codes", "censored", "event"),
    [
        ((1, 2), None, 2),
        ((1, 0), 1, 1),
        ((False, True), None, 1),
        (("alive", "dead"), "alive", "dead"),
    ],
)
def test_a_status_is_read_as_ctmleSurv_reads_it(codes, censored, event):
    records = visits(4).query("status < 2")
    expected = ctmle.person_periods(records, every=5, **COLUMNS).status
    own = records.assign(status=records.status.map(dict(enumerate(codes))))
    found = ctmle.person_periods(own, every=5, censored=censored, **COLUMNS).status
    assert (found == event).equals(expected == 1) and (found == 0).equals(expected == 0)


def test_it_says_what_the_grid_cost(capsys):
    records = pd.DataFrame({"id": 1, "day": [0, 4], "x": [1, 2], "futime": 27, "status": 0})
    ctmle.person_periods(records, every=10, carry={"x": 10}, **COLUMNS | {"verbose": True})
    said = capsys.readouterr().out
    assert "1 were censored within" in said
    assert "x: 1 carried forward, for 6 on average and 6 at most; 1 missing." in said


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"futime": [6, 9]}, {}, "Subject 7 of 'id' has intervals that overlap.*'futime'"),
        ({"day": 0}, {}, "Subject 7 of 'id' has two records at one time that disagree in 'x'"),
        ({"futime": 3}, {}, "Subject 7 of 'id' has a record whose 'futime' is before its start"),
        ({"in": 10}, {"entry": "in"}, "Subject 7 of 'id' has its 'futime' before its 'in'"),
        ({"in": [0, 1]}, {"entry": "in"}, "several values of 'in'"),
        ({"status": [1, None]}, {}, "no 'status' in its last record"),
        ({"day": [0, None]}, {}, "'day' is missing"),
        ({"futime": "2020-01-01"}, {}, "different kinds"),
        ({"futime": "01/02/2020"}, {}, "numbers or dates"),
        ({"period": 1}, {}, "column 'period'"),
        ({"share_followed": 1}, {}, "column 'share_followed'"),
        ({}, {"every": 0}, "every"),
        ({}, {"every": [4, 2]}, "rising order"),
        ({}, {"every": pd.Timedelta(days=1)}, "times are numbers"),
        ({}, {"carry": {"y": 1}}, "carry names 'y'"),
        ({}, {"end": "day"}, "time and end both name"),
    ],
)
def test_bad_input(columns, options, message):
    records = pd.DataFrame(
        {"id": 7, "day": [0, 4], "x": [1, 2], "futime": 9, "status": 1} | columns
    )
    with pytest.raises(ctmle.InputError, match=message):
        ctmle.person_periods(records, **COLUMNS | {"every": 5} | options)


def test_the_bundled_visits_give_the_bundled_years():
    years = ctmle.load_data("statins").rename(columns={"year": "period"})
    found = ctmle.person_periods(
        ctmle.load_data("statin_visits"),
        subject="patient",
        time="date",
        entry="entered",
        every=365,
        end="left",
        status="event",
        censored="none",
        verbose=False,
    )
    assert_same(
        found.drop(columns=["entered", "event", "share_followed"]), years.drop(columns="event")
    )
    assert list(found.event.replace(0, "none")) == list(years.event)
