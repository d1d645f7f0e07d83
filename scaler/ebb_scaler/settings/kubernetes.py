"""The settings of a pool that is a StatefulSet."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from ebb_policy.units import Seconds, Section

_LABEL = r"^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$"


def _checked_host(host: str) -> str:
    rest = re.sub(r"\{(statefulset|ordinal|namespace)\}", "x", host)
    if "{ordinal}" not in host or not re.fullmatch(r"[\w.-]+", rest):
        raise ValueError("write a host name with {ordinal}, and perhaps {statefulset}, {namespace}")
    return host


class KubernetesSettings(Section):
    statefulset: str | None = Field(default=None, pattern=_LABEL)
    """The StatefulSet of servers, which ebbcache scales and whose pods it empties and deletes."""
    namespace: str = Field(default="default", pattern=_LABEL)
    """The StatefulSet's namespace."""
    host: Annotated[str, AfterValidator(_checked_host)] = (
        "{statefulset}-{ordinal}.{statefulset}.{namespace}.svc"
    )
    """The host name of a pod. The default suits a headless Service named as the StatefulSet is."""
    port: int = Field(default=6379, ge=1, le=65535)
    """The port of the server in each pod."""
    password: SecretStr | None = None
    """The servers' password."""
    kubeconfig: Path | None = None
    """Its current context is used. Unset, the pod's service account. `KUBECONFIG` is never read."""
    timeout: Seconds = Field(default=20.0, gt=0)
    """How long a call to the API server may take."""
    poll_interval: Seconds = Field(default=1.0, gt=0)
    """How often a pod that is starting or ending is looked at."""
