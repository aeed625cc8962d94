"""Requests to the Jobs REST API of a Ray cluster's dashboard.

Ray's client is not used: it has no time limits, and lets RAY_ADDRESS override the address that it is given.
"""

import os
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from scenarist.problems.core.errors import InputError
from scenarist.workers.pool.base import TOKEN_ADVICE, ClusterError

SECONDS_TO_CONNECT = 10.0
SECONDS_TO_ANSWER = 20.0
MIN_BYTES_PER_SECOND = 1e6  # an upload lengthens both limits by the time that it would take at this speed
_EXPECTED_ADDRESS = "address: expected the URL of a Ray dashboard, such as http://127.0.0.1:8265"


class Dashboard:
    """A connection that signs each request with Ray's token, and redacts the token from what comes back."""

    def __init__(self, address: str) -> None:
        self.url = _checked_url(address)
        self._token = _read_token()

    def check_version(self) -> None:
        """Raise an error unless this is a Ray dashboard, of the minor version that is installed here."""
        answer = self.request("GET", "/api/version")
        on_cluster = answer.get("ray_version") if isinstance(answer, dict) else None
        if not isinstance(on_cluster, str):
            raise self._not_ray_error()
        installed = version("ray")
        if on_cluster.split(".")[:2] != installed.split(".")[:2]:
            raise ClusterError(
                f"the cluster at {self.url} runs Ray {on_cluster}, but this Scenarist needs {installed}"
            )

    def request(self, method: str, route: str, json_body: Any = None, upload: bytes = b"") -> Any:
        """Send an HTTP request and return its JSON answer, or None if the dashboard has no such thing."""
        response = self._send(method, route, json_body, upload)
        if response.status_code in (401, 403):
            raise ClusterError(
                f"the cluster at {self.url} rejected the token: it has another, or has authentication off. "
                + TOKEN_ADVICE
            )
        if response.status_code == 404:
            return None
        if response.status_code != 200:
            last_line = self._redact(response.text).strip().rpartition("\n")[2]
            raise ClusterError(
                f"the cluster at {self.url} answered {response.status_code}: {last_line[:300]}"
            )
        try:
            return response.json(object_hook=self._redact_fields) if response.content else {}
        except ValueError:
            raise self._not_ray_error() from None

    def _send(self, method: str, route: str, json_body: Any, upload: bytes) -> Any:
        """Return the response to a request, or raise an error if there is none in time."""
        upload_seconds = len(upload) / MIN_BYTES_PER_SECOND
        connect_limit = SECONDS_TO_CONNECT + upload_seconds
        answer_limit = SECONDS_TO_ANSWER + upload_seconds
        try:
            return requests.request(
                method,
                self.url + route,
                json=json_body,
                data=upload,
                auth=self._sign,
                timeout=(connect_limit, answer_limit),
                allow_redirects=False,
            )
        except requests.Timeout as error:
            limit = connect_limit if isinstance(error, requests.ConnectTimeout) else answer_limit
            raise ClusterError(f"the cluster at {self.url} did not answer within {limit:.0f} s") from None
        except requests.RequestException as error:
            cause = self._redact(str(_root_cause(error)))
            raise ClusterError(
                f"the cluster at {self.url} cannot be reached: {cause[:200]}. "
                "The address is that of Ray's dashboard, usually on port 8265"
            ) from None

    def _sign(self, request: Any) -> Any:
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _redact(self, text: str) -> str:
        return text.replace(self._token, "[token]")

    def _redact_fields(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return a JSON object with the token redacted from the fields that users are shown."""
        return record | {key: self._redact(record[key]) for key in ("logs", "message") if record.get(key)}

    def _not_ray_error(self) -> ClusterError:
        return ClusterError(f"{self.url} does not answer as a Ray dashboard does")


def token_file() -> Path:
    """Return the path at which Ray looks for its authentication token."""
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")


def _read_token() -> str:
    """Return Ray's token, from the environment or else from its file."""
    try:
        token = (os.environ.get("RAY_AUTH_TOKEN") or token_file().read_text(errors="replace")).strip()
    except OSError:
        token = ""
    if not token:
        raise ClusterError(f"found no authentication token for Ray. {TOKEN_ADVICE}")
    if not (token.isascii() and token.isprintable()):
        raise ClusterError(f"found no valid authentication token for Ray. {TOKEN_ADVICE}")
    return token


def _checked_url(address: object) -> str:
    """Return an address as a URL with no final slash. Its scheme is http unless it names one."""
    if not isinstance(address, str):
        raise InputError(f"{_EXPECTED_ADDRESS}, got a {type(address).__name__}")
    if "@" in address or "?" in address:  # the error does not repeat it, as it may hold a secret
        raise InputError(f"{_EXPECTED_ADDRESS}, with no credentials in it")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    if not _is_http_url(url):
        raise InputError(f"{_EXPECTED_ADDRESS}, got {address!r}")
    return url


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:  # such as for a port that is no number
        return False


def _root_cause(error: BaseException) -> BaseException:
    """Return the first exception of the chain that led to this one."""
    cause = error.__cause__ or error.__context__
    return _root_cause(cause) if cause else error
