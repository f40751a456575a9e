"""A plain table is one metric whose rows stand alone."""

import pandas as pd
import pytest

from tests.tables import fit, make_table


@pytest.mark.parametrize("every", [10, 3], ids=["few missing", "many missing"])
@pytest.mark.parametrize("cap", [None, 300])
def test_naming_its_only_metric_changes_nothing(every, cap):
    table = make_table(1000).assign(metric="only")
    table.loc[::every, "z"] = None
    options = {"learner": "knn", "max_train_rows": cap}
    plain, named = fit(table, **options), fit(table, metric="metric", **options)
    pd.testing.assert_frame_equal(named.to_pandas().drop(columns="metric"), plain.to_pandas())
    for key in plain.summary.keys() - {"created", "options", "seconds"}:
        assert named.summary[key] == plain.summary[key]
    assert named.summary.keys() - plain.summary.keys() == {"metrics", "arm_correlation"}
    if cap:
        assert plain.summary["training_sample"]["rows"] == {10: 270, 3: 300}[every]
