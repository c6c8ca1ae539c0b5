"""Typed pieces of text."""

import pytest

from causurv.counts import Count, Derived, Sensitive, joined


def test_pieces_join_to_strings_and_keep_their_type():
    dropped = Count(1200, "subject")
    said = (
        "Dropped " + dropped + Derived(" (3.0%)", (dropped,)) + ", " + joined([Count(1, "row"), Sensitive("x")], "; ")
    )
    assert str(said) == "Dropped 1,200 subjects (3.0%), 1 row; x"
    assert dropped in said.parts


@pytest.mark.parametrize("piece", [Count(3), "a" + Count(3), Sensitive("x")])
def test_an_f_string_is_refused(piece):
    with pytest.raises(TypeError, match="with \\+"):
        f"{piece}"
