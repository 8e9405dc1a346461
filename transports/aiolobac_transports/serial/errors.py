"""The error messages for a port that cannot be opened. All systems share them."""

from aiolobac.link.transport import PortError

BAUD_TOLERANCE = 0.02
"""Half the error that a UART tolerates. The other station's clock may use the other half."""


def missing(path: str) -> PortError:
    try:
        from serial.tools.list_ports import comports
    except (ImportError, AttributeError):  # pyserial cannot list them here, as under Wine
        return PortError(f"there is no port {path}")
    present = ", ".join(sorted(port.device for port in comports())) or "none"
    return PortError(f"there is no port {path}; serial ports present: {present}")


def no_serial_port(path: str, cause: object) -> PortError:
    return PortError(f"cannot open {path} as a serial port: {cause}")


def no_rs485(path: str, cause: object) -> PortError:
    return PortError(
        f"the driver of {path} refuses RS-485 mode ({cause}); leave out rs485 if the "
        f"adapter switches its transmitter by itself"
    )


def no_such_baud(path: str, baud: int, cause: object) -> PortError:
    return PortError(f"{path} cannot run at {baud} bit/s: {cause}")


def check_baud(path: str, wanted: int, actual: int) -> None:
    """A driver that does not have a rate sets another one, and still reports success."""
    if abs(actual - wanted) > BAUD_TOLERANCE * wanted:
        raise no_such_baud(path, wanted, f"it would run at {actual}")
