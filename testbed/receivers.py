"""Real receivers of notifications on loopback: a mail server, a webhook and Alertmanager."""

import email
import email.policy
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import yaml
from aiosmtpd.controller import Controller

from testbed.broker import wait_until
from testbed.daemon import fetch
from testbed.environment import free_port, program

_SHIPPED = Path(__file__).parents[1] / "deploy" / "alertmanager" / "alertmanager.yml"


class _Server:
    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class MailServer(_Server):
    def __init__(self):
        self.port, self.mails, self._controller = free_port(), [], None
        self.url = f"mailto://127.0.0.1:{self.port}?from=streamd@example.org&to=crew@example.org"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def subjects(self, to="crew@example.org"):
        return [mail["Subject"] for mail in self.mails if to in mail["To"]]

    def start(self):
        self._controller = Controller(self, "127.0.0.1", self.port)
        self._controller.start()

    def stop(self):
        if self._controller:
            self._controller.stop()
        self._controller = None


class Webhook(_Server):
    """It answers with `status`, and not at all while `answering` is clear."""

    def __init__(self, status=200):
        self.status, self.posts, self.answering = status, [], threading.Event()
        self.answering.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                hook.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                hook.answering.wait()
                self.send_response(hook.status)
                self.end_headers()
                self.wfile.write(self.path.encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"

    def start(self):
        threading.Thread(target=self._server.serve_forever, args=[0.05]).start()

    def stop(self):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()


class Alertmanager(_Server):
    """It has the shipped route at a quicker pace, and mails to pager@example.org."""

    def __init__(self, folder, mail):
        address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}"
        config = yaml.safe_load(_SHIPPED.read_text())
        config["route"] |= {"group_wait": "100ms", "group_interval": "500ms"}
        receiver = {"to": "pager@example.org", "from": "alertmanager@example.org"}
        receiver |= {"smarthost": f"127.0.0.1:{mail.port}", "require_tls": False}
        config["receivers"][0]["email_configs"] = [receiver | {"send_resolved": True}]
        (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
        self._command = [
            program("prometheus-alertmanager"),
            f"--config.file={folder}/alertmanager.yml",
            f"--storage.path={folder}/alertmanager",
            f"--web.listen-address={address}",
            "--cluster.listen-address=",
        ]

    def start(self):
        self._process = subprocess.Popen(self._command)
        try:
            wait_until(lambda: fetch(f"{self.url}/-/ready")[0] == 200, "Alertmanager")
        except BaseException:
            self.stop()
            raise

    def stop(self):
        self._process.kill()
        self._process.wait()

    def alerts(self):
        alerts = json.loads(fetch(f"{self.url}/api/v2/alerts")[1])
        return {alert["labels"].get("subject"): alert for alert in alerts}
