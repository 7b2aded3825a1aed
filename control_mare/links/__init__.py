"""The public links, and the one form that they all become."""

from .arrivals import LOST, SAME_MOMENT, by_step, distinct_rows, overtaken, snapped
from .bundle import Bundle
from .channel import Channel
from .markov import MarkovLink
from .models import GilbertElliott, IndependentLinks, Link, as_bundle, as_channel
from .rules import HOLD, ZERO, Buffer, OnLoss, Rule, Watchdog, check_rule, in_steps
from .timetable import Events, Timetable
from .trace import LoggedTrace, PacketTrace, arrival_flags
