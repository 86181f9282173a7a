"""The steady-state Kalman filter of x⁺ = A x + W δ + w and y = C x + v, where δ is arbitrary."""

from __future__ import annotations

import numpy as np

from .._model import Floats
from .decoupling import Decoupling, split_innovation
from .factors import cholesky, kalman_update, square_factor
from .riccati import FINE, stabilising_riccati
from .staircase import ObservablePart


def steady_filter(
    A: Floats,
    C: Floats,
    W: Floats,
    process_root: Floats,
    measurement_root: Floats,
    residual: float = FINE,
) -> tuple[Floats, Floats] | None:
    """The gain, and the root of the error covariance after the update; None if there are none.

    The prior covariance solves P = A P Aᵀ − A P Cᵀ (C P Cᵀ + R)⁻¹ C P Aᵀ + Q. With unknown inputs,
    the innovation first gives their effect, and that equation is for the system which is then left.
    """
    try:
        cancelling, rest = split_innovation(C, W, measurement_root)
        left = np.eye(len(A)) - cancelling @ C
        noise = np.hstack([left @ process_root, cancelling @ measurement_root])
        # In units of the noise, so that the result does not depend on those of the user.
        unit = np.linalg.norm(noise, axis=1)
        white, noise = square_factor((rest @ C * unit).T), noise / unit[:, None]
        prior = stabilising_riccati(
            (left @ A * unit / unit[:, None]).T, white, noise @ noise.T, residual
        )
        if prior is None:
            return None
        gain, error_root = kalman_update(
            unit[:, None] * cholesky(prior), rest @ C, np.eye(len(rest))
        )
    except np.linalg.LinAlgError:
        return None
    return cancelling + gain @ rest, error_root


def estimable_part(
    A: Floats, C: Floats, W: Floats, tolerance: float, *, whole: bool, decaying: bool
) -> tuple[ObservablePart, Floats] | None:
    """What a filter can estimate, and W on that part; None if a rank is in doubt.

    `whole` says that C is known to determine the state. With `decaying`, the part takes in the
    unobservable modes that die out.
    """
    seen = ObservablePart.whole(len(A))
    if W.size:
        if (decoupling := Decoupling.of(A, C, W, tolerance)) is None:
            return None
        seen, W = decoupling.part, decoupling.W
    if whole or not len(seen.project):
        return seen, W
    A, C = decoupled(A, C, seen, W)
    if (inner := ObservablePart.seen_by(A, C, tolerance)) is None:
        return None
    inner = inner.with_decaying(A) if decaying else inner
    return seen.then(inner), inner.project @ W


def decoupled(A: Floats, C: Floats, seen: ObservablePart, W: Floats) -> tuple[Floats, Floats]:
    """A and C of a part, with the unknown inputs at whatever explains the next reading."""
    A, C = seen.project @ A @ seen.lift, C @ seen.lift
    if not W.size:
        return A, C
    return A - split_innovation(C, W, np.eye(len(C)))[0] @ C @ A, C
