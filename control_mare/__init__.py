from .errors import *
from .links import *
from .solve.mare import mare
from . import plants
from .critical import mare_gamma_c, mare_gamma_bounds
from .learn.collect import collect_data
from .learn.data import TrajectoryData
from .learn.qlearn import mare_qlearn
from .learn.reader import read_log
