"""The border router's side towards a LAN: advertisements, routes, names and groups.

`side` puts it together. `router_discovery`, `other_routers` and `stub_router` are pure. The rest
touches only the interface that the user named.
"""
