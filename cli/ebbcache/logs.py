"""Log lines for people or for machines. Either way, one event is one line."""

import json
import logging
from datetime import UTC, datetime
from typing import Literal

from ebb_policy.units import Section


class LogSettings(Section):
    format: Literal["text", "json"] = "text"
    """With `json`, each line is an object, and a scaling decision has its figures as fields."""
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe events that are written."""


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # A server's or a client's words must not pose as another line, or steer the terminal.
        line = super().formatMessage(record)
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **getattr(record, "facts", {}),
        }
        if record.exc_info:
            event["exception"] = self.formatException(record.exc_info)
        return json.dumps(event)


def configure(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    text = _Text("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_Json() if settings.format == "json" else text)
    # Libraries log requests, credentials and all, at their lower levels.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("ebbcache", "ebb_proxy", "ebb_scaler"):
        logging.getLogger(package).setLevel(settings.level.upper())
