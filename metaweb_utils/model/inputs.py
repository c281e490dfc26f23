"""The kinds of input that a record of equations can read."""

import enum


class Input(enum.IntFlag):
    """Each kind is one bit, so that a value can say at once which kinds it depends on."""

    STATE = enum.auto()
    THERE = enum.auto()  # the state at the far end of a route
    PARAMETER = enum.auto()
    THERE_PARAMETER = enum.auto()
    TIME = enum.auto()
    LAST_SWITCH = enum.auto()  # a time just after the equations last switched
    SOFTNESS = enum.auto()  # the relative width of a switch on the state: see `safeguards`
    OPEN = enum.auto()  # whether a patch still exists
    WEIGHT = enum.auto()  # of the routes out of a site
    DISTANCE = enum.auto()  # the length of a route
    TOTAL_WEIGHT = enum.auto()  # of all the open routes out of a patch
    # A `Program` gathers what does not vary as GIVEN, and derives each CONSTANT from that.
    GIVEN = enum.auto()
    CONSTANT = enum.auto()
