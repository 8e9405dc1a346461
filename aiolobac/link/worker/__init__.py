"""The MAC task, its clock, and the process around it.

A token waits for this code, so it imports little: the modules of `link`, `mstp` and `base`.
"""
