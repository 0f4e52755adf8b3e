"""Users' couplings and starts, from arrays, graphs and files."""

from sim._reading.files import split_choice
from sim._reading.inputs import Couplings, Start, read_couplings, read_start
from sim._reading.membership import Starts, read_starts

__all__ = ["Couplings", "Start", "Starts", "read_couplings", "read_start", "read_starts", "split_choice"]
