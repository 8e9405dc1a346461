"""The `aiolobac` command."""
