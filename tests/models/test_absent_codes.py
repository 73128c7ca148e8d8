"""A yes or no that never varies is refused only where it looks for a code that its column lacks."""

import numpy as np
import pandas as pd
import pytest

from tests.models.panel import regression

TABLE = pd.DataFrame(
    {"time": [3.0, 5, 2, 8], "status": [1, 2, 2, 1], "died": 1, "never": False, "limit": 0.5}
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", [int, str, "Int64"])
@pytest.mark.parametrize(
    ("response", "family", "remedy"),
    [
        ("censored(time, right=status == 0)", "weibull", "right="),
        ("censored(time, left=0 != status)", "gamma", "left="),
        ("censored(time, right=status.isin([0, 9]))", "weibull", "right="),
        ("I(status == 0)", "bernoulli", "as a column"),
        ("I(status == 0)", "normal", "as a column"),
    ],
)
def test_a_code_that_no_row_has_is_refused(response, family, remedy, kind):
    with pytest.raises(ValueError, match=f"'status' holds 1.0, 2.0 and never 0.*{remedy}"):
        regression(f"{response} ~ 1", TABLE.astype({"status": kind}), family)


@pytest.mark.parametrize(
    "marks", ["died == 0", "never", "time == 10", "time > 10", "time == limit", "status > 2"]
)
def test_a_table_may_have_no_censored_row(marks):
    model = regression(f"censored(time, right={marks}) ~ 1", TABLE, "weibull")
    assert model["time"].owner.op.name == "weibull"


@pytest.mark.parametrize("response", ["I(time > 10)", "I(died == 0)", "never"])
def test_a_table_may_have_no_event(response):
    model = regression(f"{response} ~ 1", TABLE, "bernoulli")
    np.testing.assert_array_equal(model.rvs_to_values[model.observed_RVs[0]].data, np.zeros(4))
