"""Every provisioner by name. Each is imported only when chosen, since some need an extra."""

from pathlib import Path
from pkgutil import resolve_name

from ebb_scaler.provisioners.base import Provisioner, ProvisionError
from ebb_scaler.settings import PoolSettings

PROVISIONERS = {
    "local": "local:LocalProvisioner",
    "static": "static:StaticProvisioner",
    "docker": "docker:DockerProvisioner",
    "kubernetes": "kubernetes.statefulset:KubernetesProvisioner",
    "elasticache": "elasticache:make_elasticache",
}


def make_provisioner(pool: PoolSettings, state_dir: Path) -> Provisioner:
    """Make the provisioner that `pool` names. It starts and contacts nothing until `open`."""
    if pool.provisioner not in PROVISIONERS:
        raise ProvisionError(
            f"pool.provisioner: {pool.provisioner!r} is not one of {', '.join(PROVISIONERS)}."
        )
    kind = resolve_name(f"{__package__}.{PROVISIONERS[pool.provisioner]}")
    provisioner: Provisioner = kind(pool, state_dir.expanduser())
    return provisioner
