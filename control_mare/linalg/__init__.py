"""Dense linear algebra: DARE and Stein solvers, factorizations, coordinates."""

from . import precise
from .basis import Basis
from .dare import backends, dare, dare_each
from .dense import solve, spectral_radius
from .exponential import flow, logarithm, noise_flow
from .positive import Coordinates, PositiveMap, arnoldi_radius, krylov_solve, triangle
from .scaling import cost_diagonal, even_norms, power_of_two
from .slycot_form import slycot_form
from .stacks import condition_each, definite_each, everywhere, perron_each, solve_each
from .stein import EigenStein, Stein, factor_stein
