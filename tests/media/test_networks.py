"""Certificates and RTSP, against servers of the tests' own on loopback."""

import contextlib
import http.server
import os
import re
import shutil
import socket
import ssl
import subprocess
import threading
import time
from pathlib import Path

import pytest

import codecfilt
from codecfilt import transcode
from codecfilt.media.input import network
from tests.support import QUICK, ffmpeg, make, needs_unix

needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="it needs openssl")


class Files(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if not self.path.startswith(("/moved/", "/to/")):
            return super().do_GET()
        self.send_response(302)
        self.send_header("Location", self.path.removeprefix("/moved").removeprefix("/to/").removesuffix("~"))
        self.end_headers()

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def https_server(name="localhost", key="cert"):
    subject = "-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"
    keys = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "key.pem", "-out", f"{key}.pem"
    subprocess.run(["openssl", "req", "-x509", *keys, *subject], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{key}.pem", "key.pem")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        server.socket, server.handle_error = context.wrap_socket(server.socket, server_side=True), lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"https://localhost:{server.server_port}"
        server.shutdown()


def frames_from(url, **options):
    return transcode(url, "out.mkv", overwrite=True, **QUICK, **options).frames


@needs_openssl
@needs_unix("certificate bundles")
@pytest.mark.parametrize("path", ["in.ts", "in.m3u8", "moved/in.m3u8", "secret.m3u8", "playlist", "in.ts?from=a.m3u8"])
def test_a_certificate_must_be_trusted_or_waived(monkeypatch, path):
    make("in.ts", "-c:v libx264 -g 5")
    ffmpeg("-i in.ts -c copy -hls_time 0.2 in.m3u8")
    shutil.copy("in.m3u8", "playlist")
    Path("aes.bin").write_bytes(bytes(range(16))), Path("aes.txt").write_text("aes.bin\naes.bin\n")
    ffmpeg("-i in.ts -c copy -hls_time 0.2 -hls_key_info_file aes.txt secret.m3u8")
    with https_server() as site:
        with pytest.raises(codecfilt.CodecfiltError, match="certificate.*--input-option tls_verify=0"):
            frames_from(f"{site}/{path}")
        assert frames_from(f"{site}/{path}", input_options="tls_verify=0") == 10
        monkeypatch.setenv("SSL_CERT_FILE", os.path.abspath("cert.pem"))
        assert frames_from(f"{site}/{path}") == 10


@needs_openssl
@needs_unix("certificate bundles")
def test_a_certificate_for_another_name_or_on_a_segment_is_refused(monkeypatch):
    make("in.ts")
    with https_server() as site, https_server("camera.test", "other") as other:
        Path("both.pem").write_text(Path("cert.pem").read_text() + Path("other.pem").read_text())
        monkeypatch.setenv("SSL_CERT_FILE", os.path.abspath("both.pem"))
        Path("a.m3u8").write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{other}/in.ts\n#EXT-X-ENDLIST\n")
        for url in (f"{other}/in.ts", f"{site}/a.m3u8"):
            with pytest.raises(codecfilt.CodecfiltError, match="certificate is not trusted"):
                frames_from(url)


@contextlib.contextmanager
def http_server():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def playlist_of(*segments):
    return "#EXTM3U\n#EXT-X-TARGETDURATION:1\n" + "".join(f"#EXTINF:0.4,\n{s}\n" for s in segments) + "#EXT-X-ENDLIST\n"


@needs_openssl
@needs_unix("certificate bundles")
@pytest.mark.parametrize("path", ["a.m3u8", "late.m3u8", "moved/a.m3u8~", "unnamed"])
def test_a_plain_playlist_cannot_lead_to_an_unchecked_segment(monkeypatch, path):
    make("in.ts", "-c:v libx264", seconds=8)
    with https_server() as secure, http_server() as plain:
        for name in "a.m3u8", "unnamed":
            Path(name).write_text(playlist_of(f"{secure}/in.ts"))
        Path("late.m3u8").write_text(playlist_of("in.ts", "in.ts", f"{secure}/in.ts"))
        with pytest.raises(codecfilt.CodecfiltError, match="certificate is not trusted"):
            frames_from(f"{plain}/{path}")
        monkeypatch.setenv("SSL_CERT_FILE", os.path.abspath("cert.pem"))
        assert frames_from(f"{plain}/{path}") >= 200


@needs_openssl
@needs_unix("certificate bundles")
def test_a_connection_that_cannot_be_checked_is_refused(monkeypatch):
    make("in.ts")
    Path("list.ffconcat").write_text("ffconcat version 1.0\nfile in.ts\n")
    with https_server() as secure, http_server() as plain:
        monkeypatch.setenv("SSL_CERT_FILE", os.path.abspath("cert.pem"))
        assert frames_from(f"{plain}/list.ffconcat") == 10
        for url in (f"{secure}/list.ffconcat", f"{secure.replace('https', 'rtmpts')}/live/a"):
            with pytest.raises(codecfilt.CodecfiltError, match="would not check"):
                frames_from(url)


@needs_openssl
@needs_unix("certificate bundles")
@pytest.mark.parametrize(
    "url, options",
    [
        ("rtsps://{}/a", ()),
        ("rtmps://{}/a/b", ()),
        ("tls://{}", ()),
        ("rtsp://{}/a", "rtsp_transport=https"),
        ("{plain}/to/https://{}/in.ts", ()),
    ],
)
def test_every_protocol_checks_its_certificate(url, options):
    make("in.ts")
    with https_server() as secure, http_server() as plain, pytest.raises(codecfilt.CodecfiltError) as raised:
        frames_from(url.format(secure.removeprefix("https://"), plain=plain), input_options=options)
    assert raised.value.code == "untrusted"


@needs_openssl
@needs_unix("certificate bundles")
def test_a_certificate_for_a_name_does_not_serve_an_address(monkeypatch):
    make("in.ts")
    with https_server() as secure, pytest.raises(codecfilt.CodecfiltError, match="not trusted"):
        monkeypatch.setenv("SSL_CERT_FILE", os.path.abspath("cert.pem"))
        frames_from(f"{secure.replace('localhost', '127.0.0.1')}/in.ts")


@contextlib.contextmanager
def camera_behind_a_firewall(stream, pause):
    """It agrees to UDP and sends nothing there. Over TCP it sends `stream`, with a pause in the middle."""
    units = [unit.rstrip(b"\0") for unit in stream.split(b"\0\0\1")[1:]]
    description = "v=0\r\ns=camera\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"

    def play(client):
        frame = 0
        for number, unit in enumerate(units):
            frame += unit[0] & 31 == 9
            time.sleep(pause * (number == len(units) * 3 // 4))
            rtp = bytes([0x80, 96]) + number.to_bytes(2) + (3600 * frame).to_bytes(4) + bytes(4) + unit
            client.sendall(b"$\0" + len(rtp).to_bytes(2) + rtp)
        client.shutdown(socket.SHUT_WR)
        client.recv(1 << 16)

    def serve():
        with contextlib.suppress(OSError), server.accept()[0] as client:
            transport = ""
            while request := client.recv(1 << 16).decode():
                headers = dict(re.findall(r"(\w+): (.*)\r\n", request))
                transport, body = headers.get("Transport", transport), description * request.startswith("DESCRIBE")
                reply = {"CSeq": headers["CSeq"], "Session": 1, "Content-Length": len(body)}
                reply |= {"Transport": transport} if "Transport" in headers else {}
                lines = "".join(f"{key}: {value}\r\n" for key, value in reply.items())
                client.sendall(f"RTSP/1.0 200 OK\r\n{lines}\r\n{body}".encode())
                if request.startswith("PLAY") and "/TCP" in transport:
                    return play(client)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"rtsp://127.0.0.1:{server.getsockname()[1]}/camera"


def test_rtsp_falls_back_to_tcp_and_then_rides_out_a_pause(monkeypatch):
    monkeypatch.setattr(network, "_UDP_TIMEOUT", 0.3)
    make("in.h264", "-preset ultrafast -crf 35 -x264-params aud=1:slice-max-size=1000", seconds=4)
    with camera_behind_a_firewall(Path("in.h264").read_bytes(), pause=0.8) as url:
        assert frames_from(url) >= 99
