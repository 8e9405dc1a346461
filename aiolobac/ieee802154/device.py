"""One device in a PAN: IPv6 packets to frames, and frames to packets, acks and relays."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from random import Random

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.ieee802154.frames import (
    BROADCAST,
    BROADCAST_PAN,
    Frame,
    FrameType,
    decode_frame,
    encode_frame,
    lowpan_payload,
    payload_room,
)
from aiolobac.ieee802154.mesh import Mesh
from aiolobac.ieee802154.profile import WpanProfile, eui64_of, iid_of, is_multicast
from aiolobac.lowpan.adaptation import Packer, Unpacker
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.dispatch import Compression, HeaderStack, MeshHeader, parse_stack
from aiolobac.lowpan.link import OutgoingPacket

_FLOOD_LIFETIME = 30.0
_RETRY_LIFETIME = 1.0
_MAX_REMEMBERED = 128
"""Half of the sequence numbers, so that each is forgotten before it is used again."""


@dataclass(frozen=True, slots=True, kw_only=True)
class DeviceConfig:
    pan_id: int
    eui64: bytes
    short_address: int | None = None
    compression: Compression = "iphc"
    next_hops: Mapping[bytes, bytes] | None = None
    """None for a device that takes no part in a mesh."""
    mesh_hops: int = 14
    request_acks: bool = False


@dataclass(slots=True)
class Reception:
    """What the caller must do after a frame has arrived."""

    ack: bytes | None = None
    """A frame to send at once."""
    acknowledged: int | None = None
    """The sequence number in an acknowledgement, which may be meant for anyone."""
    relay: bytes | None = None
    """A frame to send in its turn."""
    delivery: tuple[bytes, bytes, bytes] | None = None
    """A packet for us, with its link source and destination."""


class DuplicateFilter:
    """Recognises frames that arrive again, whether resent or flooded."""

    def __init__(self, lifetime: float) -> None:
        self._lifetime = lifetime
        self._expiries: dict[Hashable, float] = {}  # Oldest first.

    def repeats(self, key: Hashable, now: float) -> bool:
        """Whether `key` was seen lately. If not, it now has been."""
        if self._expiries.get(key, now) > now:
            return True
        self._expiries.pop(key, None)
        self._expiries[key] = now + self._lifetime
        if len(self._expiries) > _MAX_REMEMBERED:
            del self._expiries[next(iter(self._expiries))]
        return False


class Device:
    def __init__(self, config: DeviceConfig, contexts: Mapping[int, Context], rng: Random) -> None:
        self.profile = WpanProfile(config.eui64, config.short_address, config.next_hops is not None)
        self.drops: DropCounter = Counter()
        self.frames_received = 0
        self._pan_id = config.pan_id
        self._request_acks = config.request_acks
        # Peers such as RIOT send to the EUI-64 that our link-local address seems to be made from
        # (RFC 6775 section 5.6), even if it is made from a short address.
        self._addresses = {
            self.profile.address,
            config.eui64,
            eui64_of(iid_of(self.profile.address)),
        }
        self._sequence = rng.randrange(256)
        self._packer = Packer(config.compression, contexts, rng.randrange(0x10000))
        # An FCS is too weak to stand in for a UDP checksum (RFC 6282 section 4.3.2).
        self._unpacker = Unpacker(
            iid_of, contexts, self.drops, limit=self.profile.mtu, restore_checksums=False
        )
        self._floods = DuplicateFilter(_FLOOD_LIFETIME)
        self._retries = DuplicateFilter(_RETRY_LIFETIME)
        self._mesh = None
        if config.next_hops is not None:
            address = self.profile.address
            self._mesh = Mesh(address, config.next_hops, config.mesh_hops, rng.randrange(256))

    def frames_for(self, outgoing: OutgoingPacket) -> list[bytes]:
        source, destination, mesh = self.profile.address, outgoing.next_hop, self._mesh
        iids = iid_of(source), iid_of(destination)
        hop = mesh.next_hop(destination) if mesh else destination
        if mesh is None or (hop == destination != BROADCAST):
            room = payload_room(len(source), len(destination))
            stacks = self._packer.pack(outgoing, *iids, room)
        else:
            # Later hops may be between extended addresses, and cannot fragment again.
            room = payload_room(8, 8) - mesh.overhead(destination)
            stacks = self._packer.pack(outgoing, *iids, room)
            stacks = [mesh.originate(stack, destination) for stack in stacks]
        return [self._frame(hop, stack.encode()) for stack in stacks]

    def announcement(self) -> bytes:
        """An empty frame to ourselves. Devices ignore it, but a ZEP dispatcher learns of us."""
        return self._frame(self.profile.address, b"")

    def receive(self, octets: bytes, now: float) -> Reception:
        reception = Reception()
        try:
            frame = decode_frame(octets)
            if frame.frame_type == FrameType.ACK:
                reception.acknowledged = frame.sequence
            elif self._accepts(frame):
                self._process(frame, now, reception)
        except Dropped as dropped:
            self.drops[dropped.reason] += 1
        return reception

    def expire(self, now: float) -> None:
        """Give up overdue reassemblies. Each fragment does this too, so it needs no timer."""
        self._unpacker.expire(now)

    def _accepts(self, frame: Frame) -> bool:
        """The filter of IEEE 802.15.4 section 7.5.6.2. Others' traffic is not a drop."""
        if frame.frame_type != FrameType.DATA:
            return False
        if frame.destination not in (*self._addresses, BROADCAST, b""):
            return False
        if frame.destination_pan not in (self._pan_id, BROADCAST_PAN, None):
            raise Dropped("wpan_other_pan")
        if frame.source in self._addresses:
            raise Dropped("wpan_own_address")
        return True

    def _process(self, frame: Frame, now: float, reception: Reception) -> None:
        self.frames_received += 1
        if frame.ack_request and frame.destination in self._addresses:
            reception.ack = encode_frame(Frame(frame_type=FrameType.ACK, sequence=frame.sequence))
            if self._retries.repeats(frame, now):
                raise Dropped("wpan_duplicate")
        stack = parse_stack(lowpan_payload(frame))
        source, destination = stack.ends(frame.source, frame.destination)
        if is_multicast(source):
            raise Dropped("wpan_multicast_source")
        if source in self._addresses:
            raise Dropped("mesh_duplicate" if is_multicast(destination) else "mesh_loop")

        if is_multicast(destination):
            reception.relay = self._flood(stack, source, now)
        elif stack.mesh and destination not in self._addresses:
            if self._mesh is None:
                raise Dropped("mesh_not_forwarder")
            if stack.mesh.hops_left <= 1:
                raise Dropped("mesh_hops_exhausted")
            reception.relay = self._relay(stack, stack.mesh, self._mesh.next_hop(destination))
            return
        if packet := self._unpacker.unpack(stack, source, destination, now):
            reception.delivery = packet, source, destination

    def _flood(self, stack: HeaderStack, originator: bytes, now: float) -> bytes | None:
        """Suppress copies, and pass on what is new (RFC 4944 section 11.1)."""
        if stack.broadcast_sequence is None:
            return None  # Nothing would stop the copies.
        # Content is in the key: an originator may restart, or number all fragments alike.
        if self._floods.repeats((originator, replace(stack, mesh=None)), now):
            raise Dropped("mesh_duplicate")
        if self._mesh and stack.mesh and stack.mesh.hops_left > 1:
            return self._relay(stack, stack.mesh, BROADCAST)
        return None

    def _relay(self, stack: HeaderStack, header: MeshHeader, hop: bytes) -> bytes | None:
        payload = replace(stack, mesh=replace(header, hops_left=header.hops_left - 1)).encode()
        if len(payload) > payload_room(len(self.profile.address), len(hop)):
            self.drops["mesh_too_long"] += 1
            return None
        return self._frame(hop, payload)

    def _frame(self, destination: bytes, payload: bytes) -> bytes:
        self._sequence = (self._sequence + 1) % 256
        frame = Frame(
            sequence=self._sequence,
            destination_pan=self._pan_id,
            destination=destination,
            source_pan=self._pan_id,
            source=self.profile.address,
            payload=payload,
            ack_request=self._request_acks and destination not in (BROADCAST, *self._addresses),
        )
        return encode_frame(frame)
