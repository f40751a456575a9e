import pyarrow as pa

from ebdask.model.prepare.level_text import common_levels, level_hashes


def test_levels_that_take_turns_or_are_rare_are_all_named():
    column = pa.chunked_array([["a", "b", "c", "d"] * 49_999 + ["a", "rare", "c", "d"]])
    assert set(common_levels(column, level_hashes(column)).values()) == {*"abcd", "rare"}
