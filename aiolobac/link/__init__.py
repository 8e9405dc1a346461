"""Links, which carry IPv6 packets over a port: their interface, and the plug-ins' (`transport`).

It may import `capture`, `settings` and the pure folders, and knows nothing of a node.
"""
