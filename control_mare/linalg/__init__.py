"""Dense linear algebra: DARE and Stein solvers, factorizations, coordinates."""

from . import dense, precise
from .basis import Basis
from .dare import backends, dare
from .dense import definite_each, everywhere, identity, spectral_radius
from .exponential import flow, logarithm, noise_flow
from .positive import Coordinates, PositiveMap, arnoldi_radius, krylov_solve, triangle
from .scaling import cost_diagonal, even_norms, power_of_two
from .slycot_form import slycot_form
from .stein import EigenStein, Stein, factor_stein
