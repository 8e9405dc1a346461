"""The `aiolobac` command.

`cli` declares every subcommand and imports nothing but Typer, so that `--help` is quick. The
work of each is in the module of its name, which is imported when it runs.
"""
