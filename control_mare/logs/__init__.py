"""The readers of trajectory logs and packet logs."""

from .packets import read_packets
from .reader import read_log
