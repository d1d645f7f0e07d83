"""The four calls to the API server that a StatefulSet pool needs."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import ClientError
from yaml import YAMLError

from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.settings.kubernetes import KubernetesSettings

try:
    from kubernetes_asyncio import client, config
except ImportError:
    raise ProvisionError(
        "pool.provisioner is kubernetes, which needs an extra. "
        "In a clone: pip install '.[kubernetes]'"
    ) from None

Resource = dict[str, Any]


class ApiError(ProvisionError):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status
        self.passing = status in (0, 429) or status >= 500


class Api:
    def __init__(self, settings: KubernetesSettings, statefulset: str) -> None:
        self._settings = settings
        self._statefulset = statefulset
        self._client: client.ApiClient | None = None
        self._connecting = asyncio.Lock()

    async def replicas(self) -> int:
        apps = client.AppsV1Api(await self._connect())
        scale = await self._call("read", apps.read_namespaced_stateful_set_scale, self._statefulset)
        # At zero the field is left out.
        return int(scale.get("spec", {}).get("replicas", 0))

    async def scale(self, replicas: int) -> None:
        await self._call(
            "scale",
            client.AppsV1Api(await self._connect()).patch_namespaced_stateful_set_scale,
            self._statefulset,
            body={"spec": {"replicas": replicas}},
            _content_type="application/merge-patch+json",
        )

    async def pod(self, name: str) -> Resource | None:
        core = client.CoreV1Api(await self._connect())
        try:
            return await self._call("read", core.read_namespaced_pod, name)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def delete_pod(self, name: str, uid: str) -> None:
        """Never by force, which would let two pods answer to one name. Nor a successor."""
        core = client.CoreV1Api(await self._connect())
        try:
            only = {"preconditions": {"uid": uid}}
            await self._call("delete", core.delete_namespaced_pod, name, body=only)
        except ApiError as error:
            if error.status not in (404, 409):
                raise

    async def close(self) -> None:
        if connected := self._client:
            self._client = None
            await connected.close()

    async def _connect(self) -> client.ApiClient:
        async with self._connecting:
            if self._client is None:
                # Its debug lines quote whole replies, and a pod's may hold a password.
                logging.getLogger("kubernetes_asyncio").setLevel(logging.INFO)
                try:
                    self._client = client.ApiClient(await self._configuration())
                except (config.ConfigException, OSError) as error:
                    raise ProvisionError(
                        f"Cannot log in to Kubernetes: {error} Outside a pod, "
                        "pool.kubernetes.kubeconfig must name a kubeconfig."
                    ) from None
                except (YAMLError, TypeError, AttributeError, ValueError):
                    # The parser's own message would quote the file, and so perhaps a token.
                    raise ProvisionError("pool.kubernetes.kubeconfig is no kubeconfig.") from None
            return self._client

    async def _configuration(self) -> client.Configuration:
        configuration = client.Configuration()
        if path := self._settings.kubeconfig:
            await config.load_kube_config(
                str(path.expanduser()), client_configuration=configuration, persist_config=False
            )
        else:
            # It reads the token again as that rotates.
            config.load_incluster_config(configuration)
        return configuration

    async def _call(
        self, verb: str, method: Callable[..., Awaitable[Any]], name: str, **options: Any
    ) -> Resource:
        namespace, timeout_s = self._settings.namespace, self._settings.timeout
        failed = f"Cannot {verb} {namespace}/{name}"
        try:
            async with asyncio.timeout(timeout_s):
                # As plain JSON, since the client's models refuse values newer than they are.
                response = await method(name, namespace, _preload_content=False, **options)
                body = await response.read()
        except TimeoutError:
            raise ApiError(f"{failed}: Kubernetes gave no answer in {timeout_s:g} s.") from None
        except ClientError as error:
            raise ApiError(f"{failed}: {error}") from None
        try:
            reply = dict(json.loads(body))
        except (ValueError, TypeError):
            reply = {}
        if response.status < 300 and reply:
            return reply
        advice = {
            403: " The Role must name the StatefulSet, and each pod up to pool.max_instances.",
            404: " ebbcache creates no StatefulSet: apply the manifests first.",
        }.get(response.status, "")
        cause = str(reply.get("message", "the reply is not Kubernetes's"))[:300]
        raise ApiError(f"{failed}: {response.status} {cause!r}.{advice}", response.status)
