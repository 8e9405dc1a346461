from tests.ipv6.conftest import segment

__all__ = ["segment"]
