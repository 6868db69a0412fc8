"""Anderson acceleration of a fixed-point iteration (Walker and Ni 2011)."""

import numpy as np

from ..schemas._dimensions import Vector


class Anderson:
    """Extrapolates from the last few steps. The caller judges each proposal, and resets after a bad one."""

    def __init__(self, size: int, depth: int = 8) -> None:
        self._image_steps, self._residual_steps = np.empty((2, depth, size))
        self._gram = np.empty((depth, depth))
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Vector, Vector] | None = None
        self._steps = 0

    def jump(self, image: Vector, residual: Vector) -> Vector | None:
        """How far to go beyond the last point's image, given its (possibly weighted) residual. At first, nowhere."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return None
        newest, kept = self._steps % len(self._gram), min(self._steps + 1, len(self._gram))
        self._steps += 1
        np.subtract(image, last[0], out=self._image_steps[newest])
        np.subtract(residual, last[1], out=self._residual_steps[newest])
        steps = self._residual_steps[:kept]
        self._gram[newest, :kept] = self._gram[:kept, newest] = steps @ steps[newest]

        gram = self._gram[:kept, :kept]
        ridge = np.diag(1e-12 * np.diag(gram) + 1e-300)
        jump: Vector = -np.linalg.solve(gram + ridge, steps @ residual) @ self._image_steps[:kept]
        return jump
