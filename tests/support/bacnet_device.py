"""A BACnet slave that is spelled out from Clauses 20 and 21, and shares no code with bacpypes3."""

import asyncio
import struct

from aiolobac.mstp.frames import Frame, encode_frame

REQUEST, REPLY = 5, 6
DEVICE = 8, 900
NAME, VALUE, UNITS, OBJECT_LIST = 77, 85, 117, 76


def tag(number, body, context=False):
    first = number << 4 | 8 * context
    return bytes([first | len(body)] if len(body) < 5 else [first | 5, len(body)]) + body


def whole(number):
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))


def unsigned(number):
    return tag(2, whole(number))


def enumerated(number):
    return tag(9, whole(number))


def real(number):
    return tag(4, struct.pack(">f", number))


def text(words, encoding="utf-8", prefix=b"\0"):
    return tag(7, prefix + words.encode(encoding))


def identifier(kind, number):
    return tag(12, (kind << 22 | number).to_bytes(4))


def points(count):
    return {
        (2, n): {NAME: text(f"point {n}"), VALUE: real(n), UNITS: enumerated(62)}
        for n in range(1, count + 1)
    }


class Error(Exception):
    """Its arguments are the class and the code."""


class Abort(Exception):
    """Its argument is the reason."""


class Silence(Exception):
    pass


def context_tags(data):
    """Each tag's number, with its contents as a number, or with "open" or "close"."""
    while data:
        number, length, data = data[0] >> 4, data[0] & 7, data[1:]
        if length >= 6:
            yield number, "open" if length == 6 else "close"
        else:
            yield number, int.from_bytes(data[:length])
            data = data[length:]


class Device:
    """`objects` maps (type, instance) to properties. A value is tags, a list, or an exception."""

    def __init__(self, objects, *, multiple=True):
        own = {75: identifier(*DEVICE), NAME: text("unit"), 62: unsigned(480)}
        self.objects = {DEVICE: own} | objects
        own[OBJECT_LIST] = [identifier(*each) for each in self.objects]
        self.multiple, self.requests = multiple, 0

    def plug_into(self, bus, mac):
        def hear(_, frame):
            is_ours = (frame.frame_type, frame.destination) == (REQUEST, mac)
            if is_ours and (apdu := self.answer(frame.data[4], frame.data[5], frame.data[6:])):
                octets = encode_frame(Frame(REPLY, frame.source, mac, b"\x01\x00" + apdu))
                asyncio.get_running_loop().call_later(0.006, bus.inject, octets)

        return bus.tap(hear)

    def answer(self, invoke_id, service, body):
        self.requests += 1
        try:
            result = self.serve(service, body)
            if result is None:
                return bytes([0x60, invoke_id, 9])  # unrecognized-service
            if len(result) > 477:
                raise Abort(4)  # segmentation-not-supported
            return bytes([0x30 if result else 0x20, invoke_id, service]) + result
        except Error as error:
            return bytes([0x50, invoke_id, service]) + b"".join(map(enumerated, error.args))
        except Abort as abort:
            return bytes([0x71, invoke_id, *abort.args])
        except Silence:
            return None

    def serve(self, service, body):
        if service == 12:
            asked = dict(context_tags(body))
            return body + b"\x3e" + self.value(asked[0], asked[1], asked.get(2)) + b"\x3f"
        if service != 14 or not self.multiple:
            return None
        result, wanted = b"", None
        for number, contents in context_tags(body):
            if contents == "open":
                wanted = []
            elif wanted is None:
                target = contents
            elif contents == "close":
                result += tag(0, target.to_bytes(4), True) + b"\x1e"
                result += b"".join(self.result(target, *each) for each in wanted) + b"\x1f"
                wanted = None
            elif number == 0:
                wanted.append([contents, None])
            else:
                wanted[-1][1] = contents
        return result

    def result(self, target, name, index):
        head = tag(2, whole(name), True) + (b"" if index is None else tag(3, whole(index), True))
        try:
            return head + b"\x4e" + self.value(target, name, index) + b"\x4f"
        except Error as error:
            return head + b"\x5e" + b"".join(map(enumerated, error.args)) + b"\x5f"

    def value(self, target, name, index):
        key = DEVICE if target == 0x023FFFFF else divmod(target, 1 << 22)
        if key not in self.objects:
            raise Error(1, 31)  # unknown-object
        value = self.objects[key].get(name, Error(2, 32))  # unknown-property
        if isinstance(value, list) and index is None:
            value = b"".join(each for each in value if isinstance(each, bytes))
        elif isinstance(value, list):
            value = [unsigned(len(value)), *value, Error(2, 42)][min(index, len(value) + 1)]
        if isinstance(value, Exception):
            raise value
        return value
