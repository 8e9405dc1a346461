"""The border router's side towards a LAN: advertisements, routes, names and groups.

`messages`, `survey` and `stub` are pure. The rest touches only the interface that the user named.
"""
