"""The times that the product promises, in seconds. docs/testing.md has the same table."""

NOTICE = 30
"""A station that has had no turn for so long has a problem."""
RECOVERY = 60
"""From when the ring is whole and the last fault has ended, until everything works."""
FORWARDING = 60
"""How long the border router may hold a packet."""
MAX_WAIT = 6
"""How long the BACnet router may hold a message."""
APDU_TIMEOUT, APDU_TRIES = 3, 4
APDU_STRETCHED = 60
"""The longest that one try waits on a slow ring."""
COAP_TIMEOUT = 93
COAP_SEPARATE_RESPONSE = 247
COAP_STALE = 5
"""A CoAP server does not carry out a request that is older than this."""
ENDPOINT_TIMEOUT = 600
"""The default `timeout` of `open_coap`'s requests, and how long an upload rides out an outage."""
HOST_NOTICE = 2.5
"""How soon a router reports its TUN device, its LAN or its BACnet/IP address."""
PING_TIMEOUT = 10
BUSY = 1.5
"""A trunk is busy while some station has had no turn to spare for so long. An answer can then wait
for longer than the short timeouts of ping and BACnet."""


def watch_start(devices, stations, baud):
    """What `watch` needs beyond `RECOVERY`: three requests for each device, one to a rotation."""
    token, request_and_answer = 12, 250  # in octets, with the turnarounds
    return 3 * devices * (stations * token + request_and_answer) * 10 / baud


def stale_value(resources, octets_per_second, round_trip):
    """How long `watch` may show a short value as online after the device last had it."""
    check_interval = min(max(100 * resources / (0.0075 * octets_per_second), 15), 120)
    return check_interval + 11 + (2 + resources) * round_trip
