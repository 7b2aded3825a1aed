"""Trajectories, and the collector that records them."""

from .collect import collect_data
from .record import Offset, Record, make_record
from .trajectory import TrajectoryData, import_pandas, record_of
