"""The names of the terms in R's lists."""

import ctmle


def test_a_column_called_1_is_not_taken_for_the_intercept(df):
    W = df[["x", "z"]].set_axis([0, 1], axis=1)
    fit = ctmle.ctmleDiscrete(
        df.y, df.a, W, Qform="Y ~ A", preOrder=True, algorithm="paper", seed=1
    )
    assert fit.candidates.terms == ("1", "0", "`1`")
