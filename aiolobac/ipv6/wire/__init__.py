"""Stateless codecs: one frozen dataclass a format.

Parsing accepts any octets and raises only `Dropped`. Addresses are 16 packed octets.
Pure. It may import `base`.
"""
