import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from ebdask.model.hashing import FoldRule, combine, hash_column

WORD, GOLDEN = 2**64, 0x9E3779B97F4A7C15
VECTORS = [
    ((0,), 0x7D80916D0D2FF6D2, 2, 2),
    ((8841,), 0x49B5A169AE98DA2B, 1, 4),
    ((-1,), 0x0A7DFB27BBEFEDEB, 3, 2),
    (("007",), 0x643C9DB4EDA38007, 1, 0),
    (("experiment-42",), 0xB027694597E6BF67, 0, 4),
    (("東京",), 0x4471446F7E14844B, 1, 2),
    (("US", 17), 0xAB06ECD50180A723, 1, 4),
]


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB % WORD
    return x ^ x >> 31


def specified_hash(text):
    """docs/hashing.md, in plain Python."""
    data = text.encode()
    state = mix((len(data) + GOLDEN) % WORD)
    for start in range(0, len(data), 8):
        state = mix(state ^ int.from_bytes(data[start : start + 8], "little"))
    return state


def test_the_mixer_is_splitmix64():
    assert mix(GOLDEN) == 0xE220A8397B1DCDAF  # The generator's first output from the seed 0.


@pytest.mark.parametrize(("value", "key", "fold_at_seed_0", "fold_at_seed_7"), VECTORS)
def test_published_vectors(value, key, fold_at_seed_0, fold_at_seed_7):
    keys = combine([hash_column(pa.array([part])) for part in value])
    assert keys[0] == key
    assert [FoldRule(5, seed).fold(keys)[0] for seed in (0, 7)] == [fold_at_seed_0, fold_at_seed_7]


@given(st.lists(st.none() | st.text(max_size=40)), st.integers(0, 3), st.integers(0, 2**63 - 1))
def test_any_text_hashes_as_specified(texts, skip, seed):
    expected = [0 if text is None else specified_hash(text) for text in texts][skip:]
    keys = hash_column(pa.array(texts, pa.string())[skip:])
    assert keys.tolist() == expected
    salt = mix((seed + GOLDEN) % WORD)
    assert FoldRule(7, seed).fold(keys).tolist() == [mix(key ^ salt) % 7 for key in expected]


@pytest.mark.parametrize(
    ("array", "text"),
    [
        *((pa.array([7], kind), "7") for kind in ("int8", "uint16", "int64", "float32", "double")),
        (pa.array([Decimal("7.00")]), "7"),
        (pa.array(["7"], pa.large_string()).dictionary_encode(), "7"),
        (pa.array([2**64 - 1], pa.uint64()), "18446744073709551615"),
        (pa.array([-0.0]), "0"),
        (pa.array([0.1]), "0.1"),
        (pa.array([True]), "true"),
        (pa.array([datetime.date(2024, 2, 29)]), "2024-02-29"),
        (pa.array([datetime.datetime(2024, 2, 29)], pa.timestamp("ns")), "2024-02-29"),
        (pa.array([datetime.datetime(2024, 2, 29, 8, 30)], pa.timestamp("ms")), "2024-02-29T08:30"),
    ],
)
def test_a_value_hashes_as_its_canonical_text(array, text):
    assert hash_column(array).tolist() == [specified_hash(text)]


@pytest.mark.parametrize("step", [1, 5, 2**32])
def test_regular_ids_fill_folds_and_inner_parts_evenly(step):
    keys, rule = hash_column(pa.array(np.arange(50_000) * step)), FoldRule(5, 0)
    assert chisquare(np.bincount(rule.fold(keys) * 10 + rule.inner_part(keys))).pvalue > 0.001
