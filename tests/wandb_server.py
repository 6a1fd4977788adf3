"""A stand-in for a self-hosted W&B server, on 127.0.0.1. It keeps what the real client sends."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Server(ThreadingHTTPServer):
    """While it is not `up`, it answers every request with an error."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.up = f"http://127.0.0.1:{self.server_port}", True
        self.requests, self.files = [], {}
        self.runs = defaultdict(lambda: {"history": [], "summary": {}})
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A client that is killed leaves its connections broken."""

    def graphql(self, operation, given):
        if operation == "UpsertBucket":
            run = self.runs[given.get("name") or given["id"]]
            run |= {key: value for key, value in given.items() if value is not None}
            project = {"id": "p", "name": run["project"], "entity": {"id": "e", "name": run.get("entity") or "me"}}
            bucket = {"id": run["name"], "name": run["name"], "displayName": run.get("displayName"), "project": project}
            return {"upsertBucket": {"bucket": bucket | {"historyLineCount": len(run["history"])}, "inserted": True}}
        if operation == "RunResumeStatus":
            return {
                "model": {"id": "p", "bucket": self.state_of(given["name"]) if given["name"] in self.runs else None}
            }
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload/{name}"} for name in given["files"]]
            return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"id": "s", "latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if operation == "ArtifactType":
            return {"project": None}
        viewer = {"id": "u", "entity": "me", "username": "me", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": []}}

    def state_of(self, name):
        run = self.runs[name]
        return {
            **{"id": name, "name": name, "config": run.get("config", "{}"), "wandbConfig": '{"t": 1}'},
            **{"historyLineCount": len(run["history"]), "eventsLineCount": 0, "logLineCount": 0, "eventsTail": "[]"},
            "historyTail": json.dumps([json.dumps(row) for row in run["history"][-1:]]),
            "summaryMetrics": json.dumps(run["summary"]),
        }

    def stream(self, name, sent):
        run, files = self.runs[name], sent.get("files", {})
        if history := files.get("wandb-history.jsonl"):
            run["history"][history["offset"] :] = map(json.loads, history["content"])
        if summary := files.get("wandb-summary.json"):
            run["summary"] = json.loads(summary["content"][-1])
        if sent.get("complete"):
            run["exit_code"] = sent["exitcode"]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body, reply = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0))), {}
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        server.requests.append(self.path)
        if not server.up:
            return self.send_error(503)
        if self.path == "/graphql":
            asked = json.loads(body)
            operation = re.search(r"(?:query|mutation) (\w+)", asked["query"])
            reply = {"data": server.graphql(operation and operation[1], asked.get("variables") or {})}
        elif self.path.endswith("/file_stream"):
            server.stream(self.path.split("/")[-2], json.loads(body))
        else:
            server.files[self.path] = body
        text = json.dumps(reply).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_PUT = do_GET = do_POST

    def log_message(self, *_):
        pass
