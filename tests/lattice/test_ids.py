import numpy as np
import pandas as pd
import pytest

from pymc_lattice import Graph, GraphError

CODES = ["01001", "01003", "10001"]


def path(ids):
    return Graph(np.eye(len(ids), k=1), ids, symmetrize=True)


@pytest.mark.parametrize(
    "labels",
    [
        ["10001", "01001", "01001"],
        [10001, 1001, 1001],
        [10001.0, 1001.0, 1001.0],
        ["10001.0", "1001.0", "1001.0"],
        [" 10001", "01001\xa0", "01001"],
        ["10001", 1001, "01001"],
        pd.array([10001, 1001, 1001], dtype="Int64"),
        pd.array([10001, 1001, 1001], dtype="Float64"),
        pd.array(["10001", "01001", "01001"], dtype="string"),
        pd.Categorical([10001, 1001, 1001]),
        np.array([10001, 1001, 1001], dtype=np.float32),
    ],
)
@pytest.mark.parametrize("ids", [CODES, [1001, 1003, 10001]])
def test_other_forms_of_an_id_match(ids, labels):
    assert list(path(ids).index(labels)) == [2, 0, 0]


def test_rows_labelled_c_a_a():
    graph = path(["a", "b", "c"])
    assert list(graph.index(["c", "a", "a"])) == [2, 0, 0]
    assert graph.index("b") == 1


def test_text_is_kept_as_written():
    assert list(path(["01001", "1001", "NA"]).index(["NA", "1001", "01001"])) == [2, 1, 0]


def test_text_matches_whatever_its_typography():
    assert list(path(["St Ives", "O'Brien"]).index(["O’Brien", "St\xa0Ives"])) == [1, 0]
    assert Graph.from_edges(["a", "b "], ["b", "c"]) == path(["a", "b", "c"])
    assert path(["Genève", "Zürich"]).index("Zu\u0308rich") == 1


@pytest.mark.parametrize(
    ("ids", "labels", "message"),
    [
        (CODES, ["1001"], "'1001' is not '01001'.*leading zeros"),
        (["01001", "1001"], [1001], "1001 is ambiguous.*'01001', '1001'.*dtype=str"),
        (["1.1", "1.10"], [1.1], "ambiguous"),
        ([1001, 1003], ["01001", "1001"], "ambiguous.*'01001' or '1001'"),
        (["9007199254740993", "9007199254740992"], [9007199254740993.0], "turned into floats"),
        ([37001020100, 37001020200], np.float32([37001020100]), "turned into floats"),
        (["NA", "ZA"], [np.nan, "ZA"], "positions 0 are missing.*keep_default_na=False"),
        (["Ashe", "Wake"], ["ASHE"], "differs from 'Ashe' in case"),
        (CODES, [1001.5], "Unknown ids: 1001.5"),
        (["0", "1"], [True, False], "Unknown ids: True, False"),
        ([0, 1], [True, False], "Unknown ids: True, False"),
        (CODES, np.ones((2, 2)), "one column"),
    ],
)
def test_doubtful_labels_are_refused(ids, labels, message):
    with pytest.raises(GraphError, match=message):
        path(ids).index(labels)
