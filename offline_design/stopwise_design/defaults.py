"""What a design aims at and may spend, unless told otherwise."""

GAP = 0.01
TIME_LIMIT = 180.0
MAX_STATES = 2_000_000
