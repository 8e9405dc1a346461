"""A node's statistics for Prometheus, through prometheus_client (the extra `metrics`).

It may import `node` and all below.
"""

try:
    from aiolobac.metrics.collector import NodeCollector
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "metrics need prometheus_client: pip install 'aiolobac[metrics]'", name=missing.name
    ) from None

__all__ = ["NodeCollector"]
