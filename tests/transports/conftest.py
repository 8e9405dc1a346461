from tests.link.conftest import segment

__all__ = ["segment"]
