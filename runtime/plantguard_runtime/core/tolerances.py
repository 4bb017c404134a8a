"""Every tolerance that the promise depends on, in scaled units (1 is half a channel's range).

They are ordered ROUNDING << MARGIN << SLACK, so that each absorbs the one before it.
"""

# A point this far outside a set still counts as inside it.
ROUNDING = 1e-9

# Every accepted input lands the state at least this far inside its target.
MARGIN = 1e-7

# A witness lands this much further inside again, which leaves the solver room to move.
SLACK = 1e-6

# A reading this far from the operating point is a broken sensor, not a state.
ABSURD = 1e6

# Outside every level, the state is shrunk to this size before the cost is formed. The answer is
# saturated long before, and a huge cost would spoil the solver for later samples.
FAR = 4.0

# The filter was proved for past readings up to this far beyond their limits. One reading that strays a little
# therefore does not void the promise for as long as it is remembered.
PAST = 0.25

# The longest that a plan may be. The verifier's certificates are exact only within a radius, and shifting
# never lengthens a plan.
PLAN_RADIUS = 1e3

# The filter was proved for remembered prediction errors up to this many times the bound that it guards against.
PAST_ERRORS = 2.0
