"""Continuous plants whose truth is known, with their everyday controllers, their logs, and trials of a guard on them.

No design's model set holds these plants, so they test the whole path from a log to a safe plant.
"""

from .awkward_plants import awkward_plant as awkward_plant
from .catalogue import PLANTS as PLANTS
from .controllers import PI as PI
from .controllers import Thermostat as Thermostat
from .plant import TruePlant as TruePlant
from .random_plants import random_plant as random_plant
from .trials import Trial as Trial
from .trials import honest as honest
from .trials import hostile as hostile
from .trials import play as play
from .trials import routine_log as routine_log
from .trials import step_load as step_load
from .trials import write_plant as write_plant
