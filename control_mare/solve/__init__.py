"""The MARE with a known model: Newton's method, the paper's iterations and the check."""

from .arguments import check_channel, check_plants, check_problems, check_weights, naming
from .history import History, Probe, Recorder
from .link_states import cost_under, plan, simplest_actuator
from .mare import mare
from .options import PAPER_ALGORITHMS, Options, check_input_weight, check_method
from .problem import Problem
from .q_function import greedy
from .recursion import MareRecursion, mare_recursion
from .result import MareResult
from .solver import solve
from .stack import solve_rates, solve_stack
from .verify import ERROR_LIMIT, WRONG, Solution
from .weight_iteration import WeightIteration
