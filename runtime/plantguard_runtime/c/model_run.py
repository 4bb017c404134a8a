"""A plant that is exactly a design's local centre model, for the self-test's vectors and for timing."""

import numpy as np

from ..core.design import Array, Design


class ModelRun:
    """It starts at rest at x, with each load in the middle of its range. Readings and inputs are unscaled."""

    def __init__(self, design: Design, x: Array) -> None:
        self._design = design
        self.last_input = design.resting_input(x)
        self.memory = design.layout.at_rest(design.states.scaled(x), design.inputs.scaled(self.last_input))

    @property
    def reading(self) -> Array:
        """The states, and then the loads."""
        layout = self._design.layout
        return self._design.readings.unscaled(np.append(self.memory[layout.reading], self.memory[layout.load]))

    def within_reach(self, command: Array) -> Array:
        """The command nearest this one that keeps each actuator's values and slew. It may still break a dwell."""
        command = command.copy()
        for i, actuator in enumerate(self._design.actuators):
            if actuator.values:
                command[i] = actuator.values[int(np.abs(np.array(actuator.values) - command[i]).argmin())]
            elif actuator.slew is not None:
                move = 0.999 * actuator.slew * self._design.sample_time  # short of the edge, where engines may differ
                command[i] = np.clip(command[i], self.last_input[i] - move, self.last_input[i] + move)
        return command

    def step(self, u: Array, disturbance: Array, loads: Array) -> None:
        """The disturbance and the next loads are scaled."""
        layout, self.last_input = self._design.layout, u
        z = layout.point(self.memory, self._design.inputs.scaled(u))
        self.memory = layout.transition(self._design.near(self.reading).model.centre) @ z + layout.entry @ np.append(
            disturbance, loads
        )
