"""The MS/TP link as a node sees it, raw frames, listening, and baud detection.

It runs in the program's process, and may import `link.worker` and all that `link` may.
"""
