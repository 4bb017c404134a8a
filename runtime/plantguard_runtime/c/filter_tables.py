"""The constants of the filter's C, each from the Python that it copies."""

from types import ModuleType

import numpy as np

from ..core.design import Design, ErrorSums, Plans
from ..core.filter import alarm, best_effort, calm, engine, holding, load, observing, rows, waivers
from .literals import Constants, declared
from .planner_tables import planner_constants


def _named(module: ModuleType, names: str) -> Constants:
    return {name: getattr(module, name) for name in names.split()}


def _alarm(design: Design) -> Constants:
    sums = design.sums or ErrorSums(np.zeros((1, 1)), np.zeros((1, len(design.states))), np.zeros((0, 1)), np.zeros(0))
    return _named(alarm, "OVER SWAMPED LONG_PATIENCE SHORT_PATIENCE") | {
        **dict(zip(("LEAST_PATIENCE", "CONVINCING"), alarm.patience(design), strict=True)),
        "SUM_TESTS": len(sums.limits),
        "WARMUP": sums.warmup,
        "SUM_STEP": sums.step,
        "SUM_GAIN": sums.gain,
        "SUM_READ": sums.read / sums.limits[:, None],
    }


def _actuators(design: Design, plans: Plans) -> Constants:
    motions, m = design.motions, len(design.inputs)
    values = np.zeros((2, m, max(1, *(len(motion.values) for motion in motions))))
    for i, (motion, actuator) in enumerate(zip(motions, design.actuators, strict=False)):
        values[:, i, : len(motion.values)] = motion.values, actuator.values
    switched = np.flatnonzero([len(motion.values) for motion in motions])
    return _named(rows, "FREE") | {
        "LIMITED": int(any(motion.values or motion.slew < np.inf for motion in motions)),
        "SWITCHED": len(switched),
        "SWITCH": np.append(switched, [0, 0]),
        "VALUE_COUNT": np.array([len(motion.values) for motion in motions]),
        "VALUE": values[0],
        "USER_VALUE": values[1],
        "DWELL": np.array([float(motion.dwell) for motion in motions]),
        "SLEW": np.array([min(motion.slew, best_effort.FARTHEST) for motion in motions]),
        "FLATTEST": design.inputs.scales(design.inputs.lower, design.inputs.upper)[1],
        "DEBT": np.pad(plans.debts, (0, m - len(plans.debts))),
        "MOVE": np.pad(plans.moves, (0, m - len(plans.moves))),
    }


def _past_the_model(design: Design, plans: Plans) -> Constants:
    ahead, states = best_effort.forecast(design, plans), design.states
    stated = np.append(states.scaled(states.upper), -states.scaled(states.lower))
    return {
        **_named(load, "QUICK SLOW AGREEING JUMP UNANSWERED LIKELY UNLIKELY MIDDLE"),
        **_named(waivers, "NEAR_LIMIT"),
        **_named(best_effort, "GRID ALIKE FARTHEST"),
        "HORIZON": len(ahead.reach),
        "SIDES": len(ahead.normals),
        "ANY_OPEN": int(not design.protected.all()),
        "LOAD_FACTS": load.load_table(design, plans.charge),
        "LOAD_RANGE": np.column_stack([design.loads.lower, design.loads.upper]),
        "AT_REST": load.error_at_rest(design),
        "NEEDED": waivers.needed_input(design),
        "FALSE_OFFSET": waivers.false_offset(design),
        "KEPT_GAIN": waivers.kept_gains(design),
        "LEADS": design.leads.astype(int),
        "PROTECTED": design.protected.astype(int),
        "SIDE": np.column_stack([design.region.h[: len(stated)], ahead.reach[-1, : len(stated)], stated]),
        "RETREAT": np.array(best_effort.RETREATS),
        "AHEAD_OFFSET": np.hstack([ahead.offset, ahead.load_offset]),
        "AHEAD_MODEL": design.model.centre.astype(np.float32),
        "AHEAD_GAIN": ahead.gain.astype(np.float32),
        "AHEAD_CUT": ahead.normals[len(stated) :].astype(np.float32),
        "AHEAD_REACH": ahead.reach.astype(np.float32),
    }


def _constants(design: Design, plans: Plans) -> Constants:
    places, holder, (H, h) = holding.equilibria(design, plans), holding.Holder(design, plans), design.memory_limits
    cuts = np.arange(2 * len(design.states), len(design.limits.h))
    ends, bounds = np.delete(H, cuts, axis=0), np.delete(h, cuts)[:, None]
    least, most = (np.where(ends == sign, bounds, 1e300).min(axis=0) for sign in (-1, 1))
    return {
        **planner_constants(design.step_rows, places),
        **_alarm(design),
        **_actuators(design, plans),
        **_past_the_model(design, plans),
        **_named(engine, "WILDEST FADING NEVER STEADY CAUTION"),
        **_named(observing, "GRACE NEARLY"),
        **_named(holding, "CHANGED GIVING"),
        **_named(calm, "SWING SAME LEANING SHORT PULL AVERAGING"),
        "FILTER": 1,
        "CALM": int(design.calm),
        "BRIDGE": design.bridge,
        "STATE_CUTS": len(cuts),
        "PATIENCE": engine.samples_before_parking(design),
        "LAW": design.step_rows.law,
        "SHIFT": design.step_rows.shift,
        "MEMORY_RANGE": np.column_stack([-least, most]),
        "STATE_CUT_H": design.limits.H[cuts],
        "STATE_CUT_BOUND": h[cuts],
        "NEAREST": places.nearest,
        "HOME": holder.home,
        "HOLD_GAIN": plans.hold_gain,
        "HOLD_OFFSET": np.hstack([holder.offset, holder.load_offset]),
    }


def filter_tables(design: Design) -> list[str]:
    return declared(_constants(design, design.filter_plans))
