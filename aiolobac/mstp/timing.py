"""The timers and counts of BACnet Clause 9.5.3, with times in seconds."""

BAUD_RATES = (9600, 19200, 38400, 57600, 76800, 115200)

T_FRAME_ABORT = 0.090  # near the 100 ms limit, because a host receives octets in batches
T_NO_TOKEN = 0.500
T_REPLY_DELAY = 0.250
T_REPLY_TIMEOUT = 0.290  # 255 to 300 ms; the slack is for the latency of USB adapters
T_SLOT = 0.010
T_USAGE_DELAY = 0.015
T_USAGE_TIMEOUT = 0.035
TURNAROUND_OCTETS = 4  # Tturnaround is 40 bit times

N_MIN_OCTETS = 4
N_POLL = 50
N_RETRY_TOKEN = 1


def octet_time(baud: int) -> float:
    """A start bit, eight data bits and a stop bit."""
    return 10 / baud
