"""The steady-state Kalman filter of x⁺ = A x + W δ + w and y = C x + v, where δ is arbitrary."""

from __future__ import annotations

import numpy as np

from .._model import Floats
from .decoupling import Decoupling, split_innovation
from .factors import cholesky, kalman_update, square_factor
from .riccati import FINE, stabilising_riccati
from .staircase import ObservablePart

_COARSE = 1e-8
"""A residual that is enough for a gain whose error will be confirmed."""
_AGREE = 1e-7
_NEWTON_STEPS = 40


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


def confirmed_filter(
    A: Floats, C: Floats, W: Floats, process_root: Floats, measurement_root: Floats
) -> tuple[Floats, Floats] | None:
    """`steady_filter`, with the error that its gain really leaves; None if no gain is stable.

    With precise sensors, a solution can pass the Riccati equation's residual test with an error
    that is too small by several percent, so it is refined. If there is no solution to refine, the
    filter for more and evener noise takes its place.
    """
    roots = process_root, measurement_root
    if found := _refined(A, C, W, roots, steady_filter(A, C, W, *roots, _COARSE)):
        return found
    process = np.hstack([process_root, 0.01 * np.linalg.norm(process_root) * np.eye(len(A))])
    noise = np.hstack([measurement_root, np.diag(np.linalg.norm(C @ process, axis=1))])
    return _refined(A, C, W, roots, steady_filter(A, C, W, process, square_factor(noise), _COARSE))


def _refined(
    A: Floats,
    C: Floats,
    W: Floats,
    roots: tuple[Floats, Floats],
    start: tuple[Floats, Floats] | None,
) -> tuple[Floats, Floats] | None:
    """Newton's method: sum the error of a gain, and find the gain for that error, until they agree.

    Each sum is an upper bound on the least error.
    """
    if start is None:
        return None
    (gain, root), (process_root, measurement_root), identity = start, roots, np.eye(len(A))
    for steps_left in reversed(range(_NEWTON_STEPS)):
        update = identity - gain @ C
        noise = np.hstack([update @ process_root, gain @ measurement_root])
        if (error := _steady_covariance(update @ A, noise @ noise.T)) is None:
            return None
        variances = np.abs(error.diagonal())
        if (np.abs((root * root).sum(axis=1) - variances) <= _AGREE * variances).all():
            break
        unit = np.sqrt(variances + np.finfo(float).tiny)
        strengths, axes = np.linalg.eigh(error / np.outer(unit, unit))
        root = unit[:, None] * axes * np.sqrt(np.abs(strengths))
        if steps_left:
            cancelling, rest = split_innovation(C, W, measurement_root)
            left = identity - cancelling @ C
            prior = np.hstack([left @ A @ root, left @ process_root, cancelling @ measurement_root])
            gain, root = kalman_update(prior, rest @ C, np.eye(len(rest)))
            gain = cancelling + gain @ rest
    return gain, root


def _steady_covariance(F: Floats, noise: Floats) -> Floats | None:
    """Σ Fᵏ `noise` Fᵀᵏ, by doubling; None unless the powers of F die out."""
    for _ in range(45):
        if (size := np.abs(F).max()) < 1e-10:
            return noise
        if not size < 1e50:
            break
        noise, F = noise + F @ noise @ F.T, F @ F
    return None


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
