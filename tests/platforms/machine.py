"""A virtual machine with an FTDI adapter and a 16550, each wired to a pty, and no network."""

import json
import shlex
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

from tests.apps.conftest import Result

FTDI, UART = "/dev/ttyUSB0", "/dev/ttyS1"
TIMEOUT = 600
BOOT = [
    *("root=/dev/vda", "rootfstype=ext4", "rw", "console=ttyS0", "quiet"),
    *("systemd.unit=guest.service", "systemd.default_timeout_start_sec=infinity"),
    # The rest only spares the emulator.
    *("mitigations=off", "lsm=capability", "audit=0", "init_on_alloc=0", "cryptomgr.notests"),
    *("systemd.condition_first_boot=no", "systemd.condition_needs_update=no"),
]


class Machine(ExitStack):
    def __init__(self, guest, ftdi_line, uart_line):
        super().__init__()
        self._ftdi_line = Path(ftdi_line).resolve()
        self._commands, commands = self._channel()
        self._monitor, monitor = self._channel()
        options = [
            *("-accel", "tcg", "-m", "1G", "-nodefaults", "-display", "none", "-nic", "none"),
            *("-kernel", guest / "root/vmlinuz", "-initrd", guest / "root/boot/guest.img"),
            *("-append", " ".join(BOOT), "-no-reboot"),
            *("-drive", f"file={guest / 'disk.img'},format=raw,if=virtio,snapshot=on"),
            *("-serial", f"file:{guest / 'console.log'}"),
            *("-chardev", f"serial,id=uart,path={uart_line}", "-serial", "chardev:uart"),
            *("-device", "qemu-xhci", "-device", "virtio-serial", "-device", "virtio-rng"),
            *("-chardev", f"socket,id=commands,fd={commands.fileno()}"),
            *("-device", "virtserialport,chardev=commands"),
            *("-chardev", f"socket,id=monitor,fd={monitor.fileno()}"),
            *("-mon", "monitor,mode=control"),
        ]
        with commands, monitor:
            theirs = [commands.fileno(), monitor.fileno()]
            qemu = subprocess.Popen(["qemu-system-x86_64", *options], pass_fds=theirs)
        self.enter_context(qemu)
        self.callback(qemu.kill)

    def boot(self):
        self._tell_qemu("qmp_capabilities")
        self._commands.readline()  # its greeting
        self.check("modprobe -a xhci_pci ftdi_sio")
        self.check(f"udevadm trigger --action add --settle {UART}")  # which gives it to dialout
        self.plug()

    def plug(self):
        backend = {"type": "serial", "data": {"device": str(self._ftdi_line)}}
        self._tell_qemu("chardev-add", id="ftdi", backend=backend)
        adapter = {"driver": "usb-serial", "chardev": "ftdi", "always-plugged": True}
        self._tell_qemu("device_add", id="adapter", **adapter)
        self.check(f"udevadm wait --timeout {TIMEOUT // 2} {FTDI}")

    def unplug(self):
        self._tell_qemu("device_del", id="adapter")
        self.check(f"udevadm wait --removed --timeout {TIMEOUT // 2} {FTDI}")
        self._tell_qemu("chardev-remove", id="ftdi")

    def run(self, command):
        """Run a line of shell in the guest, as root."""
        print(
            json.dumps(f"PATH=/opt/aiolobac/bin:$PATH; {command}"), file=self._commands, flush=True
        )
        result = Result(*json.loads(self._commands.readline()))
        print(f"$ {command}\n{result.out}{result.err}")  # pytest shows it if the test fails
        return result

    def check(self, command):
        result = self.run(command)
        assert result.code == 0, result
        return result.out.strip()

    def probe(self, path, *requests):
        """What the driver says while our transport has the port, for each of these requests."""
        line = shlex.join(["python", "/opt/guest.py", "probe", path, *map(json.dumps, requests)])
        return [json.loads(answer) for answer in self.check(line).splitlines()]

    def _channel(self):
        ours, theirs = socket.socketpair()
        ours.settimeout(TIMEOUT)
        return self.enter_context(self.enter_context(ours).makefile("rw")), theirs

    def _tell_qemu(self, command, **arguments):
        print(
            json.dumps({"execute": command, "arguments": arguments}), file=self._monitor, flush=True
        )
        while "return" not in (answer := json.loads(self._monitor.readline())):
            assert "error" not in answer, answer
