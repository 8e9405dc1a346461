"""The border router, which joins a trunk to this host and its LAN.

It uses a node through the public names and `aiolobac.node.access`.
"""
