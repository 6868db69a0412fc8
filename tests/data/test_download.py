"""Tables at a pinned address, served from loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from popledger.data import load_study, read_sources
from popledger.data._reader import _fetch
from popledger.schemas import InputError, collect_notices


@pytest.fixture
def server(tiny, tmp_path, monkeypatch):
    """Moves the deaths to a server, which first gives the answers in `faults`."""
    content = (tiny.folder / "deaths.csv").read_bytes()
    (tiny.folder / "deaths.csv").unlink()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests += 1
            fault = served.faults.pop(0) if served.faults else None
            body = content.replace(b"200", b"201") if fault == "changed" else content
            self.send_response(fault if isinstance(fault, int) else 200)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body[:50] if fault == "cut" else body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("POPLEDGER_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_fetch, "_WAITS", (0, 0, 0))
    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.requests, served.faults, served.content = 0, [], content
        address = f"http://127.0.0.1:{served.server_port}/files/deaths.csv?version=1"
        tiny.edit(
            "study.toml", 'path = "deaths.csv"', f'path = "{address}"\nsha256 = "{hashlib.sha256(content).hexdigest()}"'
        )
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def test_file_is_retried_downloaded_once_and_fetched_again_if_its_copy_is_spoilt(tiny, server, tmp_path):
    server.faults += [503, "cut"]
    assert tiny.counts("deaths").sum() == tiny.counts("deaths").sum() == 4040 and server.requests == 3
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_text("spoilt")
    assert tiny.counts("deaths").sum() == 4040 and server.requests == 4


@pytest.mark.parametrize(
    ("faults", "message"), [([404], "HTTP Error 404"), ([500] * 4, "HTTP Error 500"), (["changed"], "has the sha256")]
)
def test_failure_is_explained_and_nothing_is_cached(tiny, server, tmp_path, faults, message):
    server.faults += faults
    assert message in tiny.error() and server.requests == len(faults) and not list((tmp_path / "cache").iterdir())


def test_data_folder_stands_in_and_nothing_is_fetched(tiny, server):
    with pytest.raises(InputError, match=r"deaths\.csv: there is no such file"):
        read_sources(load_study(tiny.path, data=tiny.folder))
    (tiny.folder / "deaths.csv").write_bytes(server.content + b"\n")
    with collect_notices() as notices:
        read_sources(load_study(tiny.path, data=tiny.folder))
    assert "is not the file whose sha256" in notices[0].text and server.requests == 0


def test_address_without_a_checksum_is_refused(tiny, server):
    tiny.edit("study.toml", "sha256", "# sha256")
    assert "an address needs the sha256" in tiny.error() and server.requests == 0
