"""A small IPv6, with no I/O and no clock."""
