"""The engine. Only this package steps an equation, and other packages use only these names.

`Ensemble.integrate` is the way in. It is given observers, which say what to keep, and events.
"""

from .backends.devices import as_jaxs_default, cpus, gpus, place_for
from .backends.placement import (
    cores,
    keeping_kernels,
    on_a_worker,
    what_ran,
    workers,
)
from .backends.tiles import NARROW, lanes_at_once, tile_members
from .ensemble import By, Ensemble, Segments, checked_sweep, layout_of
from .events.event import Crossing, Event, Peak
from .events.extinction import Extinction
from .events.resets import states_for_resets
from .methods.exponential import LADDER, Linearised, highest_rung
from .methods.rosenbrock import Rodas5P
from .methods.tsit5 import UnrolledTsit5
from .observers.growth import TangentGrowth, Volume
from .observers.observer import Observer, Point, Step, View
from .observers.pieces import InPieces, Since, Together
from .observers.recorders import SWITCH_TYPES, EventLog, ModeLog, Samples, SwitchLog
from .observers.reducers import Extremes, Final, Fold, Integral, OverResets, Range
from .observers.rest import FOREVER, Rest
from .observers.tallies import ExtinctionTimes, MostTies, PeakCounts, TimeInModes
from .observers.views import ValueOf, flat_coordinates, flat_states
from .repeated import Repeated
from .route import checked_choice
from .settings import Settings, SolverOptions
from .step.inputs import per_member
from .step.stepper import Outcome
from .step.tangent_frame import TangentFrame
from .system.choices import ChoiceField
from .system.coordinates import Layout, deepest
from .system.forcings import is_in_range
from .system.kinds import field_of
from .system.noise import amplitudes, ito_terms, relative_amplitudes
from .system.sides import MINUS, PLUS, SLIDING, Sides, side_of
from .system.surfaces import OfState, Quantity, Surface, WeightedCoordinates
from .system.system import System
from .system.ties import Options, Response
