"""An observer that has missed data, with a running bound on its error.

While data are missing, and until its gain is back to normal, the observer is a time-varying Kalman
filter. Its error lies in a sum of ellipsoids, about one for each step's noise, carried through the
gains that were really used. So the bound is sound for any pattern of gaps.
"""

from __future__ import annotations

import numpy as np

from .._model import Floats
from .impulse import enclose, reachable_ellipsoid
from .observer import Observer, corrected, square_factor
from .thresholds import SETTLED, spare

# What is assumed of the unknown, in steady-state standard deviations of the error. The filter
# measures these directions anew, so the later thresholds hardly depend on the two figures.
UNKNOWN_INPUT = 1e6
"""How far an input that nobody recorded may move the state in one step."""
UNKNOWN_STATE = 1e12
"""How far the state may be from an estimate that is not trusted."""

_MOST_ELLIPSOIDS = 64
_NEWEST_KEPT = 16


class Recovery:
    """Takes over from the fixed gain after step `step`, until `over`."""

    def __init__(self, observer: Observer, step: int) -> None:
        self._observer = observer
        self._whiten = np.linalg.inv(observer.error_root)
        self._width = max(*observer.process.shape, len(observer.C), len(observer.inputs))
        self._reachable = self._padded(reachable_ellipsoid(observer.error))
        self._process = self._padded(self._one_ball(observer.process, observer.process_groups))
        start_up = np.linalg.matrix_power(observer.error.F, step) @ observer.initial
        self._ellipsoids = self._padded(start_up)
        self._root = observer.error_root
        self._fixed_gain = True
        """If so, the noise since the gain was fixed comes on top of the ellipsoids."""
        self.lost = False

    @property
    def over(self) -> bool:
        # The fixed gain never enlarges an error in this norm, and the thresholds spare this much.
        return self._fixed_gain and self._sizes().sum() <= SETTLED

    @property
    def certified(self) -> bool:
        """The fault adds no more than a hundredth of a standard deviation to the error."""
        return self._fixed_gain and self._sizes().sum() <= 0.01

    def forget(self) -> None:
        self._root = UNKNOWN_STATE * self._observer.error_root
        self._ellipsoids, self._fixed_gain, self.lost = self._padded(self._root), False, True

    def bound(self, rows: Floats, steady: Floats) -> Floats:
        """A bound on |rows · error|, given the steady-state one."""
        spread: Floats = np.linalg.norm(rows @ self._ellipsoids, axis=2).sum(axis=0)
        return spread + steady if self._fixed_gain else spread

    def step(
        self, z: Floats, u: Floats, guess: Floats, y: Floats, steady: Floats
    ) -> tuple[Floats, bool]:
        """The next estimate, and whether y fits the bounds; a y that does not is left unused.

        NaN marks what is missing. `steady` bounds the innovation under the fixed gain.
        """
        observer = self._observer
        unknown, present = np.isnan(u), ~np.isnan(y)
        complete = present.all() and not unknown.any()
        prior = observer.A @ z + observer.B @ np.where(unknown, guess, u)
        if self._fixed_gain and complete:
            innovation = y - observer.C @ prior
            if self._fits(innovation, self.bound(observer.C @ observer.A, steady), z):
                self._ellipsoids = observer.error.F @ self._ellipsoids
                return prior + observer.gain @ innovation, True
            return prior, False
        self._predict(observer.B[:, unknown])
        if not self._sizes().max() < 100 * UNKNOWN_STATE:  # an unstable mode, long unmeasured
            self.forget()
            prior = np.where(np.abs(prior) < UNKNOWN_STATE * observer.deviation, prior, 0)
        estimate, fits = self._correct(prior, y) if present.any() else (prior, True)
        if complete and ((self._whiten @ self._root) ** 2).sum() < len(z) + 0.05:
            self._fixed_gain, self._root = True, observer.error_root
        self._compress()
        return estimate, fits

    def _predict(self, unknown_inputs: Floats) -> None:
        observer = self._observer
        if self._fixed_gain:
            self._ellipsoids = np.vstack([self._ellipsoids, self._reachable])
            self._fixed_gain = False
        reach = np.linalg.norm(self._whiten @ unknown_inputs, axis=0)
        pushes = UNKNOWN_INPUT * unknown_inputs[:, reach > 0] / reach[reach > 0]
        fresh = [self._process]
        if pushes.size:
            fresh.append(self._padded(pushes * np.sqrt(pushes.shape[1])))
        self._ellipsoids = np.vstack([observer.A @ self._ellipsoids, *fresh])
        self._root = square_factor(
            np.hstack([observer.A @ self._root, observer.process_root, pushes])
        )

    def _correct(self, prior: Floats, y: Floats) -> tuple[Floats, bool]:
        observer, present = self._observer, ~np.isnan(y)
        C, noise = observer.C, observer.measurement_bound
        innovation = np.where(present, y - C @ prior, 0)
        if not self._fits(innovation, self.bound(C, noise) + noise, prior):
            return prior, False
        gain = np.zeros_like(observer.gain)
        gain[:, present], root = corrected(
            self._root, C[present], observer.measurement_root[present]
        )
        estimate = prior + gain @ innovation
        fresh = self._padded(self._one_ball(gain * noise, observer.row_groups))
        before = self._ellipsoids
        self._ellipsoids = np.vstack([before - gain @ (C @ before), fresh])
        # After a long gap any reading fits the prediction; the sensors must still agree.
        residual = np.where(present, y - C @ estimate, 0)
        if not self._fits(residual, self.bound(C, noise) + noise, np.abs(estimate) + np.abs(prior)):
            self._ellipsoids = before
            return prior, False
        self._root, self.lost = root, False
        return estimate, True

    def _fits(self, residual: Floats, bound: Floats, z: Floats) -> bool:
        deviation = self._observer.deviation
        room = np.abs(self._observer.C) @ deviation * spare(np.abs(z / deviation).max())
        return bool((np.abs(residual) <= bound + room).all())

    def _compress(self) -> None:
        """Merge older ellipsoids in pairs. Only those of like size: a large one swells a small."""
        if len(self._ellipsoids) <= _MOST_ELLIPSOIDS:
            return
        sizes = np.maximum(self._sizes()[:-_NEWEST_KEPT], 1e-30)
        order = np.argsort(sizes)
        one, other = order[:-1:2], order[1::2]
        alike = (sizes[other] < 30 * sizes[one]) | (sizes[other] < 1e-3)
        one, other = one[alike], other[alike]
        total = sizes[one] + sizes[other]
        halves = [
            self._ellipsoids[i] * np.sqrt(total / sizes[i])[:, None, None] for i in (one, other)
        ]
        merged = np.zeros_like(halves[0])
        merged[:, :, : merged.shape[1]] = square_factor(np.concatenate(halves, axis=2))
        rest = np.delete(self._ellipsoids, np.concatenate([one, other]), axis=0)
        self._ellipsoids = np.vstack([merged, rest])

    def _one_ball(self, drive: Floats, groups: tuple[int, ...]) -> Floats:
        parts = np.split(drive, np.cumsum(groups)[:-1], axis=1)
        return enclose(parts, [float(np.linalg.norm(self._whiten @ part)) for part in parts])

    def _padded(self, factor: Floats) -> Floats:
        padded = np.zeros((1, len(factor), self._width))
        padded[0, :, : factor.shape[1]] = factor
        return padded

    def _sizes(self) -> Floats:
        sizes: Floats = np.linalg.norm(self._whiten @ self._ellipsoids, axis=(1, 2))
        return sizes
