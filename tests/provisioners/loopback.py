"""What the fake services share."""

import asyncio
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import redis

DEPLOY = Path(__file__).parents[2] / "deploy"


class HttpService:
    """Calls `answer(method, path, headers, body)` for a status and a body, one call at a time."""

    def __init__(self):
        self.lock = threading.RLock()
        service = self

        class Handler(BaseHTTPRequestHandler):
            def respond(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                with service.lock:
                    status, reply = service.answer(self.command, self.path, self.headers, body)
                self.send_response(status)
                self.send_header("Content-Length", str(len(reply)))
                self.end_headers()
                self.wfile.write(reply)

            do_GET = do_POST = do_PATCH = do_DELETE = respond

            def log_message(self, *arguments):
                pass

        self._http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self._http.shutdown()
        self._http.server_close()


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def call(instance, *command):
    at = instance.endpoint
    where = {"unix_socket_path": at.path} if at.path else {"host": at.host, "port": at.port}
    with redis.Redis(**where, password=at.password or None, retry=None) as client:
        return client.execute_command(*command)
