"""Plants, controllers, receivers, and the one closed loop."""

from .augment import IntegralAction, process_noise, require_trackable, with_integrators
from .controllers import Controller, GainSchedule
from .designs import Design, LinearController, LossyController, Regulator, TunedDesign
from .gradient import cost_gradient
from .loop import ClosedLoop
from .model import NO_STATE, Model
from .network import Network
from .nonlinear import NonlinearController, NonlinearPlant
from .perturbed import PerturbedPlant
from .plant import ContinuousPlant, Plant
from .realization import frequency_response, realization
from .receiver import Receiver, joined
from .setup import Assumptions, Criterion, Reading, Setup
from .signal import parts, stacked
from .step import ALGEBRAIC, Outside, Step
from .timing import Timing
