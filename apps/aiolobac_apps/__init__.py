"""The `aiolobac` command.

Each command has a folder. Its `command.py` declares the grammar and imports nothing but Typer, so
that `--help` is quick. The work is in the modules beside it, which are imported when it runs.
A command may import `shell` and the library, and other commands only where its folder says so.
"""
