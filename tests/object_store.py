"""An object store on the loopback address, which answers as S3 and as a web server, and can break its connections."""

import hashlib
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape


class Store(ThreadingHTTPServer):
    """`objects` maps "bucket/key" to bytes. `reads` lists (name, start, end) of each GET of an object.

    The next `faults` reads that start at `faults_from` or later break off halfway.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects, self.reads, self.faults, self.faults_from, self.ranges = {}, [], 0, 0, True
        self.address = f"http://127.0.0.1:{self.server_port}"

    def add(self, folder, prefix="bucket"):
        """Store the files below a folder, and return their URL."""
        files = (path for path in folder.rglob("*") if path.is_file())
        self.objects |= {f"{prefix}/{path.relative_to(folder).as_posix()}": path.read_bytes() for path in files}
        return f"s3://{prefix}"


def _tag(content):
    return f'"{hashlib.md5(content).hexdigest()}"'


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=(), sent=None):
        self.send_response(status)
        for name, value in (("Content-Length", len(body)), ("Connection", "close"), *headers):
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[:sent])

    def do_GET(self):
        store, url = self.server, urlsplit(self.path)
        name, query = unquote(url.path).strip("/"), dict(parse_qsl(url.query))
        if name.startswith("private"):
            return self.reply(403, b"<Error><Code>AccessDenied</Code></Error>")
        if "/" not in name:
            return self.reply(200, self.listing(name, query.get("prefix", ""), query.get("delimiter")))
        if (content := store.objects.get(name)) is None:
            return self.reply(404, b"<Error><Code>NoSuchKey</Code></Error>")
        asked = store.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, end = (int(asked[1]), int(asked[2]) + 1) if asked else (0, len(content))
        broken = self.command == "GET" and store.faults > 0 and start >= store.faults_from
        store.faults -= broken
        store.reads += [(name, start, end)] * (self.command == "GET")
        sent = (end - start) // 2 if broken else None
        return self.reply(206 if asked else 200, content[start:end], [("ETag", _tag(content))], sent)

    do_HEAD = do_GET

    def do_PUT(self):
        if self.headers.get("Expect"):
            self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        content = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.objects[unquote(urlsplit(self.path).path).strip("/")] = content
        self.reply(200, headers=[("ETag", _tag(content))])

    def listing(self, bucket, prefix, delimiter):
        entries = {}
        for name, content in sorted(self.server.objects.items()):
            if name.startswith(f"{bucket}/{prefix}"):
                key = name.removeprefix(f"{bucket}/")
                if delimiter and delimiter in key[len(prefix) :]:
                    key = key[: key.index(delimiter, len(prefix)) + 1]
                    entries[key] = f"<CommonPrefixes><Prefix>{escape(key)}</Prefix></CommonPrefixes>"
                else:
                    facts = f"<Size>{len(content)}</Size><ETag>{_tag(content)}</ETag>"
                    entries[key] = f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>"
        content = f"<KeyCount>{len(entries)}</KeyCount>{''.join(entries.values())}"
        return f"<ListBucketResult>{content}</ListBucketResult>".encode()


@contextmanager
def object_store(monkeypatch):
    """Serve a store, and point s3:// at it with dummy keys, also in child processes."""
    import s3fs

    store = Store()
    settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "EC2_METADATA_DISABLED": "true"}
    settings |= dict.fromkeys(("ENDPOINT_URL", "ENDPOINT_URL_S3"), store.address) | {"DEFAULT_REGION": "us-east-1"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    s3fs.S3FileSystem.clear_instance_cache()
    threading.Thread(target=store.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield store
    finally:
        store.shutdown()
        store.server_close()
        s3fs.S3FileSystem.clear_instance_cache()
