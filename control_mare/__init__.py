from .errors import *
from .links import *
from .solve.mare import mare
