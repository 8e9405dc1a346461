from tests.apps.conftest import cli

__all__ = ["cli"]
