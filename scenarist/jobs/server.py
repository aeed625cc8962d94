"""Requests to Ray's Jobs REST API.

Ray's own client is not used: it has no time limits, and lets RAY_ADDRESS override the address it is given.
"""

import os
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import TOKEN_ADVICE, ClusterError

SECONDS_TO_CONNECT, SECONDS_TO_ANSWER = 10.0, 20.0
BYTES_PER_SECOND = 1e6  # at worst


def token_file() -> Path:
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")


def _token() -> str:
    try:
        token = (os.environ.get("RAY_AUTH_TOKEN") or token_file().read_text(errors="replace")).strip()
    except OSError:
        token = ""
    if not token or not (token.isascii() and token.isprintable()):
        raise ClusterError(f"found no {'valid ' * bool(token)}authentication token for Ray. {TOKEN_ADVICE}")
    return token


def _url(address: object) -> str:
    expected = "address: expected the URL of a Ray dashboard, such as http://127.0.0.1:8265"
    if not isinstance(address, str):
        raise InputError(f"{expected}, got a {type(address).__name__}")
    if "@" in address or "?" in address:  # which is not repeated, as it may hold a secret
        raise InputError(f"{expected}, with no credentials in it")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise InputError(f"{expected}, got {address!r}")


class Server:
    def __init__(self, address: str) -> None:
        self.url, self._token = _url(address), _token()

    def check_version(self) -> None:
        answer, ours = self.ask("GET", "/api/version"), version("ray")
        if not isinstance(answer, dict) or not isinstance(theirs := answer.get("ray_version"), str):
            raise self._stranger()
        if theirs.split(".")[:2] != ours.split(".")[:2]:
            raise ClusterError(
                f"the cluster at {self.url} runs Ray {theirs}, but this Scenarist needs {ours}"
            )

    def ask(self, method: str, route: str, record: Any = None, data: bytes = b"") -> Any:
        """The JSON answer, with the token blanked out wherever it appears; None if there is no such thing."""
        response = self._send(method, route, record, data)
        if response.status_code in (401, 403):
            raise ClusterError(
                f"the cluster at {self.url} rejected the token: it has another, or has authentication off. "
                + TOKEN_ADVICE
            )
        if response.status_code == 404:
            return None
        if response.status_code != 200:
            last = self._blanked(response.text).strip().rpartition("\n")[2][:300]
            raise ClusterError(f"the cluster at {self.url} answered {response.status_code}: {last}")
        try:
            return response.json(object_hook=self._blanked_values) if response.content else {}
        except ValueError:
            raise self._stranger() from None

    def _send(self, method: str, route: str, record: Any, data: bytes) -> Any:
        def sign(request: Any) -> Any:
            request.headers["Authorization"] = f"Bearer {self._token}"
            return request

        seconds = [own + len(data) / BYTES_PER_SECOND for own in (SECONDS_TO_CONNECT, SECONDS_TO_ANSWER)]
        try:
            return requests.request(
                method,
                self.url + route,
                json=record,
                data=data,
                auth=sign,
                timeout=tuple(seconds),
                allow_redirects=False,
            )
        except requests.Timeout as error:
            limit = seconds[not isinstance(error, requests.ConnectTimeout)]
            raise ClusterError(f"the cluster at {self.url} did not answer within {limit:.0f} s") from None
        except requests.RequestException as error:
            cause: BaseException = error
            while deeper := cause.__cause__ or cause.__context__:
                cause = deeper
            raise ClusterError(
                f"the cluster at {self.url} cannot be reached: {self._blanked(str(cause))[:200]}. "
                "The address is that of Ray's dashboard, usually on port 8265"
            ) from None

    def _blanked(self, text: str) -> str:
        return text.replace(self._token, "[token]")

    def _blanked_values(self, record: dict[str, Any]) -> dict[str, Any]:
        return record | {key: self._blanked(record[key]) for key in ("logs", "message") if record.get(key)}

    def _stranger(self) -> ClusterError:
        return ClusterError(f"{self.url} does not answer as a Ray dashboard does")
