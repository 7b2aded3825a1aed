"""Trajectories, and the collector that records them."""

from .collect import collect_data
from .trajectory import Offset, TrajectoryData, check_data, import_pandas
