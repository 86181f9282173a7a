"""Checking that bad input is refused in the way a user can act on."""

from contextlib import contextmanager

import pytest

from eigenguard._errors import InputError


@contextmanager
def refused(*words, field=..., line=...):
    """Expects an InputError that has a remedy and mentions all of `words`."""
    with pytest.raises(InputError) as caught:
        yield
    error = caught.value
    assert error.remedy, error
    assert [word for word in words if word not in str(error)] == [], error
    assert field in (..., error.field), error
    assert line in (..., error.line), error
