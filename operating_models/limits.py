"""Sizes past which input is refused. Each is well above real use."""

MAX_YEARS = 1000
MAX_AGES = 300
MAX_GEARS = 100
