"""Recognises matrices that were printed with few digits, and bounds what that rounded away."""

from __future__ import annotations

import numpy as np

from ..._linalg.tolerance import ROUNDING, TINY
from ..._model import Floats, Ints, Mask, Plant

_MOST_DIGITS = 12
_MOST_DIGITS_AMONG_FULL = 8
"""Among many numbers of full precision, a few end within twelve digits by chance."""
_SINGLE_ROUNDING = 2.0**-19
"""What a computation in single precision may leave, relative to its largest numbers: 16 ulps."""


def rounding_errors(plant: Plant, *, declared: bool) -> Floats:
    """For each entry of A and then of the sensing rows, how far its digits leave it open.

    If the user has `declared` them rounded, a matrix need look less clearly so.
    """
    a, c = plant.A, plant.sensing_rows
    in_a = np.maximum(np.abs(a.data), np.abs(a.diagonal()).max(initial=0))
    errors = [
        entry_errors(a.data, in_a, declared=declared),
        entry_errors(c.data, np.repeat(plant.row_sizes, np.diff(c.indptr)), declared=declared),
    ]
    return np.concatenate(errors)


def entry_errors(entries: Floats, scale: Floats, *, declared: bool) -> Floats:
    """Of one matrix, whose entries were computed beside numbers of the size `scale`."""
    digits = _Digits(entries)
    printing, single = _printing_errors(digits, declared), _is_single(digits)
    if not (printing.any() or single.any()):
        return np.zeros(len(entries))
    which = np.searchsorted(digits.sizes, np.maximum(np.abs(entries), TINY))
    return np.asarray(printing[which] + _SINGLE_ROUNDING * scale * single[which])


def working_precision(plant: Plant) -> float:
    """The relative rounding of the arithmetic in which A was computed."""
    return _SINGLE_ROUNDING / 2 if _is_single(_Digits(plant.A.data)).any() else ROUNDING


class _Digits:
    """The distinct sizes of a matrix's entries, as they would be written."""

    def __init__(self, entries: Floats) -> None:
        self.sizes = sizes = np.unique(np.maximum(np.abs(entries), TINY))
        self.exponent = np.floor(np.log10(sizes)).astype(np.int64)
        """The power of ten of the first digit."""
        self.count = np.full(len(sizes), _MOST_DIGITS + 1)
        """How many digits there are, up to 13."""
        mantissas = sizes / 10.0**self.exponent
        for count in range(_MOST_DIGITS, 0, -1):
            ends = np.abs(np.round(mantissas, count - 1) - mantissas) <= ROUNDING * mantissas
            self.count[ends] = count


def _printing_errors(written: _Digits, declared: bool) -> Floats:
    """For each size, a unit in its last printed place; 0 for an exact entry.

    A matrix looks printed if some entries are longer than people type, such as 0.557, 12.35, or
    0.0094 and 0.0021, and shorter than a computer stores. Its format is the commonest number of
    decimals, or of significant digits. Whole numbers and short values such as 0.5 stay exact.
    """
    sizes, exponent, digits = written.sizes, written.exponent, written.count
    decimals = digits - 1 - exponent
    ends = digits <= (_MOST_DIGITS if (digits <= _MOST_DIGITS).all() else _MOST_DIGITS_AMONG_FULL)
    is_long = ends & (digits + (decimals >= 3) >= 4) & (sizes * 16 % 1 != 0)
    small = (digits == 2) & (decimals >= 3)
    if small.sum() > 1 and (np.rint(sizes[small] * 10.0 ** decimals[small]) % 5).any():
        is_long |= small
    if declared and not is_long.any() and np.count_nonzero(ends & (digits >= 3)) > 1:
        is_long = ends & (digits >= 3)
    if not is_long.any():
        return np.zeros(len(sizes))
    fractional = sizes % 1 != 0
    place = _last_place(exponent, digits, decimals, is_long, is_long | (ends & fractional))
    left_off = -decimals - place  # trailing zeros that the format would have printed
    rounded = is_long | (ends & (left_off <= 1) & (fractional | (place >= 0)))
    own_format = (left_off < 0) | (left_off >= 3)
    return np.asarray(rounded * 10.0 ** np.where(own_format, -decimals, place))


def _is_single(written: _Digits) -> Mask:
    """The sizes that were computed in single precision, whether stored as bits or as text."""
    sizes, digits, mantissas = written.sizes, written.count, np.frexp(written.sizes)[0]
    fits, fractional = np.ldexp(mantissas, 24) % 1 == 0, sizes % 1 != 0
    if (fits & fractional & (np.ldexp(mantissas, 18) % 1 != 0)).any():
        return np.asarray(fits & fractional)
    long = fractional & (digits >= 7)
    # Text has the fewest digits that identify the number, which for a single are 7 to 9.
    with np.errstate(over="ignore"):
        as_text = long.sum() > 1 and digits.max() <= 9 and np.median(digits[fractional]) >= 7
        as_text = as_text and all(float(str(np.float32(size))) == size for size in sizes[long][:50])
    return np.asarray(fractional & as_text)


def _last_place(exponent: Ints, digits: Ints, decimals: Ints, is_long: Mask, voting: Mask) -> Ints:
    """The power of ten at which the format ends each entry. If both formats fit, the coarser."""
    formats = [
        np.full(len(digits), -_commonest(decimals[is_long])),
        exponent + 1 - _commonest(digits[is_long]),
    ]
    votes = [np.count_nonzero(voting & (place == -decimals)) for place in formats]
    best = [place for place, count in zip(formats, votes, strict=True) if count == max(votes)]
    return np.asarray(np.max(best, axis=0))


def _commonest(counts: Ints) -> int:
    """Ties go to the largest, since trailing zeros only shorten a number."""
    values, frequency = np.unique(counts, return_counts=True)
    return int(values[frequency == frequency.max()][-1])
