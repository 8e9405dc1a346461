"""Measurements for `make bench`. Nothing here is asserted, since machines are noisy."""
