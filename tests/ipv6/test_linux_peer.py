import json
import subprocess
import sys
from ipaddress import IPv6Address, IPv6Network

import pytest

from tests.support import needs


@pytest.mark.realtime
def test_radvd_configures_our_host_and_the_kernel_resolves_and_pings_it(tmp_path):
    needs.root()
    for name in "radvd", "ip", "ping":
        needs.program(name)
    command = [needs.program("unshare"), "--net", sys.executable, "-m", "tests.ipv6.linux_peer"]
    result = json.loads(subprocess.check_output([*command, tmp_path], cwd=needs.PROJECT))
    assert IPv6Address(result.pop("address")) in IPv6Network("2001:db8:1::/64")
    assert "lladdr 52:54:00:00:00:02" in result.pop("neighbour")
    assert result == {
        "mtu": 1400,
        "router": "fe80::5054:ff:fe00:1",
        "registered": 0,
        "echoed": "HELLO",
        "refusal": "ConnectionRefusedError",
    }
