"""Tests of your own operator, fit or prior against its interface.

Each raises an `AssertionError` that says what is wrong, and otherwise returns nothing. They try a few seeded
random arguments, so they can find a fault but cannot prove that there is none.
"""

from palmjax.testing.operators import check_operator
from palmjax.testing.terms import check_fit, check_prior

__all__ = ["check_fit", "check_operator", "check_prior"]
