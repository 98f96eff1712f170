"""A live picture for a browser on the same computer, as Motion JPEG. OpenCV's headless build has no windows."""

import contextlib
import http.server
import secrets
import socketserver
import threading

from nrmf_jax.errors import InputError
from nrmf_jax.io.film import Image, video_extra

_LONGEST_SIDE = 960  # pixels
_PATIENCE = 10.0  # seconds for which a browser may stall
_POLL = 0.1  # seconds in which the server notices that it was closed
_PART = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"
_PAGE = b"""<!doctype html><title>nrmf live</title><body style="margin:0;background:#111">
<img src="frames" alt="The camera, with the tracked body" style="width:100vw;height:100vh;object-fit:contain">"""


class Preview(socketserver.ThreadingTCPServer):
    """Serves on loopback. Its `url` holds a random key, so that other users and web pages cannot see the camera."""

    daemon_threads = True

    def __init__(self) -> None:
        try:
            super().__init__(("127.0.0.1", 0), _Viewer)
        except OSError as error:
            raise InputError(f"the preview cannot be served ({error.strerror}); turn `preview` off") from None
        self.key = f"/{secrets.token_urlsafe(12)}/"
        self.url = f"http://127.0.0.1:{self.server_address[1]}{self.key}"
        self.changed = threading.Condition()
        self.image: Image | None = None
        self.viewers = 0
        self.closed = False
        threading.Thread(target=self.serve_forever, args=(_POLL,), daemon=True).start()

    def show(self, image: Image) -> None:
        """Replace the picture. A slow browser misses some."""
        with self.changed:
            self.image = image
            self.changed.notify_all()

    def close(self) -> None:
        """End the streams and stop listening."""
        with self.changed:
            self.closed = True
            self.changed.notify_all()
        self.shutdown()
        self.server_close()


class _Viewer(http.server.BaseHTTPRequestHandler):
    server: Preview
    timeout = _PATIENCE

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # The page was closed.
            super().handle()

    def do_GET(self) -> None:
        if self.path == self.server.key:
            self._begin("text/html; charset=utf-8")
            self.wfile.write(_PAGE)
        elif self.path == f"{self.server.key}frames":
            self._begin("multipart/x-mixed-replace; boundary=frame")
            self._count(1)
            try:
                self._stream()
            finally:
                self._count(-1)
        else:
            self.send_error(404)

    def log_message(self, *_: object) -> None:
        """Requests are not news."""

    def _begin(self, kind: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()

    def _count(self, change: int) -> None:
        with self.server.changed:
            self.server.viewers += change

    def _stream(self) -> None:
        preview, shown = self.server, None
        while True:
            with preview.changed:
                while preview.image is shown and not preview.closed:
                    preview.changed.wait()
                if preview.closed or (shown := preview.image) is None:
                    return
            jpeg = _as_jpeg(shown)
            self.wfile.write(_PART % (len(jpeg), jpeg))


def _as_jpeg(image: Image) -> bytes:
    cv2, scale = video_extra("cv2"), min(_LONGEST_SIDE / max(image.shape), 1)
    return cv2.imencode(".jpg", cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA))[1].tobytes()
