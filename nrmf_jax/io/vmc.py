"""Poses sent by the VMC protocol (Virtual Motion Capture), which is OSC 1.0 over UDP."""

import socket
import struct
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.io import gltf

PORT = 39539  # on which receivers usually listen
_LOOPBACK = "127.0.0.1"
_PARTS = {part: bone for bone, part in (gltf.vrm_bones(version=0) | gltf.VRM_SPINE).items()}
_BONES = [_PARTS[name][0].upper() + _PARTS[name][1:] for name in human.NAMES]  # Unity's HumanBodyBones
_LOADED, _CALIBRATED, _NORMAL_MODE = 1, 3, 0
_BUNDLE = b"#bundle\0" + struct.pack(">Q", 1)  # that time means at once
_LARGEST = 1400  # bytes of a datagram that no network has to split


class VmcSender:
    """Sends to `PORT`, `HOST` or `HOST:PORT`, and never waits. The host is loopback unless it is named.

    Attributes:
      address: As it is shown to the user.
      failure: Why a datagram could not be sent, if one could not.
    """

    def __init__(self, address: str) -> None:
        host, port = split_address(address)
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
            family, _, _, _, target = min(found, key=lambda each: each[0] != socket.AF_INET)  # Receivers use IPv4.
            self._socket = socket.socket(family, socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"`send` names {host!r}, which cannot be reached ({error}); give HOST:PORT") from None
        self._target = target
        self._socket.setblocking(False)
        self._origin: np.ndarray | None = None
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self.failure: str | None = None

    def send(self, seconds: float, motion: Motion | None) -> None:
        """One frame of a human, or None while nobody is tracked. The first frame stands above the origin."""
        messages = [_message("/VMC/Ext/OK", _LOADED, _CALIBRATED, _NORMAL_MODE, int(motion is not None))]
        if motion is not None:
            if self._origin is None:
                self._origin = np.asarray(motion.translation)[0] * [1, 0, 1]
            places = np.concatenate([motion.translation - self._origin, motion.skeleton.offsets[1:]])
            messages.append(_message("/VMC/Ext/Root/Pos", "root", 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0))
            rows = _left_handed(places, np.asarray(motion.rotations)[0]).tolist()
            messages += [_message("/VMC/Ext/Bone/Pos", bone, *row) for bone, row in zip(_BONES, rows, strict=True)]
        for datagram in _bundles([*messages, _message("/VMC/Ext/T", float(seconds))]):
            try:
                self._socket.sendto(datagram, self._target)
            except OSError as error:
                self.failure = error.strerror or str(error)

    def close(self) -> None:
        """Release the socket."""
        self._socket.close()


def split_address(address: str) -> tuple[str, int]:
    """The host and the port. Raises `InputError` if either is malformed."""
    if address.isdecimal():
        host, port = _LOOPBACK, address
    elif ":" in address and not address.endswith("]"):
        host, _, port = address.rpartition(":")
    else:
        host, port = address, str(PORT)
    bare_ipv6 = ":" in host and not host.startswith("[")
    if not host or bare_ipv6 or not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 1 << 16):
        raise InputError(f"`send` is {address!r}; give a port from 1 to 65535, a host, or HOST:PORT")
    return host.strip("[]"), int(port)


def _left_handed(places: Float[np.ndarray, "22 3"], wxyz: Float[np.ndarray, "22 4"]) -> Float[np.ndarray, "22 7"]:
    """Unity's positions and `xyzw` quaternions. Its avatars also rest in a T-pose and face +Z, but X is mirrored."""
    return np.concatenate([places * [-1, 1, 1], np.roll(wxyz, -1, 1) * [1, -1, -1, 1]], 1)


def _message(address: str, *values: str | int | float) -> bytes:
    tags = ["s" if isinstance(value, str) else "i" if isinstance(value, int) else "f" for value in values]
    packed = (
        _text(x) if isinstance(x, str) else struct.pack(f">{tag}", x) for tag, x in zip(tags, values, strict=True)
    )
    return b"".join([_text(address), _text("".join([",", *tags])), *packed])


def _text(text: str) -> bytes:
    return text.encode("ascii").ljust(len(text) // 4 * 4 + 4, b"\0")


def _bundles(messages: Sequence[bytes]) -> Iterator[bytes]:
    bundle = _BUNDLE
    for message in messages:
        element = struct.pack(">i", len(message)) + message
        if len(bundle) + len(element) > _LARGEST:
            yield bundle
            bundle = _BUNDLE
        bundle += element
    yield bundle
