"""The whole product under seeded faults. docs/testing.md describes it.

`building` runs one seed. `programs` are what runs on its stations, `clients` make their requests,
and `faults` breaks things. `checker` sees only the public API and the wire.
"""
