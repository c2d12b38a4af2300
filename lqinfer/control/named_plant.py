"""A plant for python-control. Import this only once that library is known to be there."""

from __future__ import annotations

from typing import Any

import control
import numpy as np


class NamedPlant(control.StateSpace):
    """A StateSpace whose `feedback` joins signals by name where their numbers do not match.

    A controller reads only some of a lagged plant's states, drives only the inputs that are
    actions, and may read the others, which are measured disturbances.
    """

    def feedback(self, other: Any = 1, sign: float = -1) -> control.StateSpace:
        signals, inputs = self.output_labels + self.input_labels, self.input_labels
        if not (
            isinstance(other, control.StateSpace)
            and other.shape != self.shape[::-1]
            and set(other.input_labels) <= set(signals)
            and set(other.output_labels) <= set(inputs)
        ):
            return super().feedback(other, sign)
        reads = np.eye(len(signals))[[signals.index(name) for name in other.input_labels]]
        drives = np.eye(len(inputs))[:, [inputs.index(name) for name in other.output_labels]]
        C, D = np.pad(self.C, [(0, len(inputs)), (0, 0)]), np.vstack([self.D, np.eye(len(inputs))])
        wired = other.A, other.B @ reads, drives @ other.C, drives @ other.D @ reads, other.dt
        loop = control.ss(self.A, self.B, C, D, self.dt).feedback(control.ss(*wired), sign)
        kept = loop.A, loop.B, loop.C[: self.noutputs], loop.D[: self.noutputs], loop.dt
        return control.ss(*kept, inputs=inputs, outputs=self.output_labels)
