"""Checks on real drivers and on Windows, which the scripts in tools/platforms prepare and run.

They are named `check_*`, so that pytest takes them only when it is told to.
"""
