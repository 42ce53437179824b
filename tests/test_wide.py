"""``wide_to_periods``, against R's ltmle."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctmle

FOLDER = Path(__file__).parent / "reference" / "long"
WIDE, EXPECTED = (
    pd.read_csv(FOLDER / "wide.csv"),
    pd.read_csv(FOLDER / "wide_expected.csv", index_col=0),
)
L, A, C, Y = ([f"{name}{t}" for t in (1, 2, 3)] for name in "LACY")
NODES = {"Anodes": A, "Ynodes": Y, "Lnodes": {"L": L}, "Cnodes": C}


def after_a_loss(value):
    def recoded(wide):
        gone = (wide.filter(like="C") == 0).reindex(columns=wide.columns, fill_value=False)
        return wide.mask(gone.cumsum(axis=1) - gone > 0, value)

    return recoded


def labelled(dtype):
    words = {0: "censored", 1: "uncensored"}
    return lambda wide: wide.assign(**{name: wide[name].map(words).astype(dtype) for name in C})


CODINGS = {
    "0 and 1": lambda wide: wide,
    "a factor": labelled("category"),
    "text": labelled(object),
    "gaps after a loss": after_a_loss(np.nan),
    "ones after a loss": after_a_loss(1),
    "a factor with gaps": lambda wide: labelled("category")(after_a_loss(np.nan)(wide)),
    "grouped by kind": lambda wide: wide[sorted(wide)],
}


@pytest.mark.parametrize("coding", CODINGS.values(), ids=CODINGS)
@pytest.mark.parametrize("kind", ["event", "final"])
def test_it_gives_ltmles_answer(kind, coding):
    wide, nodes = coding(WIDE), NODES
    if kind == "final":
        wide, nodes = wide.drop(columns=Y[:2]), NODES | {"Ynodes": "Y3"}
    before, rows = wide.copy(), ctmle.wide_to_periods(wide, **nodes)
    assert list(rows) == ["id", "period", "W", "L", "A", "Y"] and wide.equals(before)
    right = "~ W + L + lag(A)"
    fit = ctmle.ctmleLong(
        f"Y {right} + A", f"A {right}", data=rows, subject="id", period="period", algorithm="ltmle"
    )
    assert fit.outcome == kind
    assert np.allclose([fit.effect().est, fit.effect().se], EXPECTED.loc[kind], atol=1e-6)


def test_a_covariate_belongs_to_the_treatment_after_it():
    rows = ctmle.wide_to_periods(WIDE, **NODES | {"Lnodes": {"L": L[1:]}})
    whole = ctmle.wide_to_periods(WIDE, **NODES)
    assert rows.L.equals(whole.L.where(whole.period > 1)) and "L1" in rows


def test_a_loss_between_periods_ends_the_rows():
    order = ["W", "L1", "A1", "Y1", "C1", "L2", "A2", "Y2"]
    rows = ctmle.wide_to_periods(WIDE[order], A[:2], Y[:2], {"L": L[:2]}, "C1")
    assert rows.Y.notna().all()
    assert (rows.period == 2).sum() == ((WIDE.Y1 == 0) & (WIDE.C1 == 1)).sum()


def test_a_loss_after_the_covariates_keeps_them():
    order = ["W", "L1", "A1", "Y1", "L2", "C2", "A2", "Y2"]
    with pytest.warns(ctmle.CTMLEWarning, match="before its treatment"):
        rows = ctmle.wide_to_periods(WIDE[order], A[:2], Y[:2], {"L": L[:2]}, "C2")
    lost = rows[rows.Y.isna()].set_index(rows.id[rows.Y.isna()] - 1)
    assert (WIDE.L2[lost.index] == lost.L).all() and (WIDE.A1[lost.index] == lost.A).all()


def test_an_outcome_that_comes_and_goes():
    rows = ctmle.wide_to_periods(WIDE.assign(C1=1, C2=1, C3=1), **NODES, survivalOutcome=False)
    assert np.array_equal(rows.Y, WIDE[Y].to_numpy().ravel())


def test_a_later_column_that_is_no_node_is_named():
    with pytest.warns(ctmle.CTMLEWarning, match="'L3' stand after"):
        ctmle.wide_to_periods(WIDE, **NODES | {"Lnodes": {"L": L[:2]}})


@pytest.mark.parametrize(
    ("columns", "nodes", "message"),
    [
        ({"C1": 2}, {}, "'C1' is 2 for the subject 1"),
        ({"A1": np.nan}, {}, "'A1' is nan for the subject 1"),
        ({"Y1": 3.5, "C1": 1}, {}, "survivalOutcome=False"),
        ({"id": 1}, {}, "'id' does not tell"),
        ({"period": 1}, {}, "two columns called 'period'"),
        ({"L4": 1}, {"Lnodes": {"L": [*L, "L4"]}}, "'L4', which is not the only one before"),
        ({}, {"Lnodes": L}, "Lnodes must name"),
        ({}, {"Anodes": ["A1", "a2"]}, "Did you mean 'A2'"),
        ({}, {"Cnodes": A}, "both name 'A1'"),
        ({}, {"Anodes": []}, "Anodes is empty"),
    ],
)
def test_bad_input(columns, nodes, message):
    with pytest.raises(ctmle.InputError, match=message):
        ctmle.wide_to_periods(WIDE.assign(**columns), **NODES | nodes)
