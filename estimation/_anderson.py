"""Anderson acceleration of a fixed-point iteration (Walker and Ni 2011)."""

import numpy as np

from ..schemas._dimensions import Vector


class Anderson:
    """Extrapolates from the last few steps. The caller judges each proposal, and resets after a bad one."""

    def __init__(self, depth: int = 8) -> None:
        self._depth = depth
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Vector, Vector] | None = None
        self._image_steps: list[Vector] = []
        self._residual_steps: list[Vector] = []

    def propose(self, image: Vector, residual: Vector) -> Vector:
        """The next point to try, given the image of the last and its (possibly weighted) residual."""
        if self._last is not None:
            change = residual - self._last[1]
            if (size := np.linalg.norm(change)) > 0:
                self._image_steps = [*self._image_steps, (image - self._last[0]) / size][-self._depth :]
                self._residual_steps = [*self._residual_steps, change / size][-self._depth :]
        self._last = image, residual
        if not self._image_steps:
            return image
        steps = np.array(self._residual_steps)
        gram = steps @ steps.T + 1e-12 * np.eye(len(steps))
        proposal: Vector = image - np.linalg.solve(gram, steps @ residual) @ np.array(self._image_steps)
        return proposal
