"""Every call to ElastiCache, and what marks a resource as ours.

Calls run in order on one thread, so a look for a group always follows a cancelled create.
"""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.settings.elasticache import ElastiCacheSettings

try:
    import boto3
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError, ClientError, HTTPClientError
    from botocore.exceptions import ConnectionError as AwsConnectionError
except ImportError:
    raise ProvisionError(
        "pool.provisioner is elasticache, which needs an extra. In a clone: pip install '.[aws]'"
    ) from None

Resource = dict[str, Any]

TAG = "ebbcache:pool"
ABSENT = ("ReplicationGroupNotFoundFault", "ServerlessCacheNotFoundFault")
BUSY = (
    "InvalidReplicationGroupState",
    "InvalidCacheClusterState",
    "InvalidServerlessCacheStateFault",
    # A user group is busy while any cache joins or leaves it.
    "InvalidUserGroupState",
)
_THROTTLED = ("Throttling", "ThrottlingException", "RequestLimitExceeded")
# AWS can take a moment to show a change that it has accepted.
POLLS_TO_SHOW = 4

log = logging.getLogger(__name__)


class AwsError(ProvisionError):
    def __init__(self, message: str, code: str, passing: bool) -> None:
        super().__init__(message)
        self.code = code
        self.passing = passing
        """Throttling or an outage, after which the call may or may not have happened."""


class Api:
    def __init__(self, settings: ElastiCacheSettings) -> None:
        if settings.name is None:
            raise ProvisionError("pool.provisioner is elasticache, so set pool.elasticache.name.")
        self.name = settings.name
        self._settings = settings
        self._password = settings.password.get_secret_value() if settings.password else ""
        self._client: Any = None
        self._worker: ThreadPoolExecutor | None = None
        # Its debug lines quote whole requests, with the token.
        logging.getLogger("botocore").setLevel(logging.INFO)

    async def call(self, operation: str, **arguments: Any) -> Resource:
        return await self._run(operation, lambda client: getattr(client, operation)(**arguments))

    async def call_in_turn(self, operation: str, **arguments: Any) -> Resource:
        """Waits while something that the call needs is busy."""
        while True:
            try:
                return await self.call(operation, **arguments)
            except AwsError as error:
                if error.code not in BUSY:
                    raise
                log.info("%s. Waiting", error)
            await self.pause()

    async def groups(self) -> list[Resource]:
        operation = "describe_replication_groups"
        pages = await self._run(
            operation, lambda client: client.get_paginator(operation).paginate().build_full_result()
        )
        return list(pages.get("ReplicationGroups", ()))

    async def group(self, name: str) -> Resource | None:
        return await self._one(
            "describe_replication_groups", "ReplicationGroups", ReplicationGroupId=name
        )

    async def serverless_cache(self) -> Resource | None:
        return await self._one(
            "describe_serverless_caches", "ServerlessCaches", ServerlessCacheName=self.name
        )

    async def poll(self, name: str) -> Resource | None:
        """Look at a group. A change that takes minutes is not given up for a passing fault."""
        while True:
            try:
                return await self.group(name)
            except AwsError as error:
                if not error.passing:
                    raise
                log.warning("%s. Asking again", error)
            await self.pause()

    async def pause(self) -> None:
        await asyncio.sleep(self._settings.poll_interval)

    async def is_ours(self, resource: Resource) -> bool | None:
        """None if AWS will not say, as it shows tags only while a resource is available."""
        try:
            reply = await self.call("list_tags_for_resource", ResourceName=resource["ARN"])
        except AwsError as error:
            if error.code in BUSY + ABSENT:
                return None
            raise
        return {"Key": TAG, "Value": self.name} in reply.get("TagList", ())

    def endpoint(self, address: Resource, tls: bool) -> Endpoint:
        return Endpoint(
            host=address["Address"],
            port=address["Port"],
            tls=tls,
            username=self._settings.username or "",
            password=self._password,
        )

    def close(self) -> None:
        if worker := self._worker:
            self._worker = None
            worker.submit(lambda: self._client and self._client.close())
            worker.shutdown(wait=False)

    async def _one(self, operation: str, listed: str, **arguments: str) -> Resource | None:
        try:
            return next(iter((await self.call(operation, **arguments))[listed]), None)
        except AwsError as error:
            if error.code in ABSENT:
                return None
            raise

    async def _run(self, operation: str, job: Callable[[Any], Resource]) -> Resource:
        self._worker = self._worker or ThreadPoolExecutor(1, "elasticache")
        try:
            return await asyncio.wrap_future(self._worker.submit(lambda: job(self._connect())))
        except ClientError as error:
            details = error.response.get("Error", {})
            code = details.get("Code", "")
            cause = f"{code}: {details.get('Message', '')}"
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 400)
            passing = code in _THROTTLED or status >= 500
        except BotoCoreError as error:
            code, cause = "", str(error)
            passing = isinstance(error, AwsConnectionError | HTTPClientError)
        if self._password:
            cause = cause.replace(self._password, "(hidden)")
        action = operation.title().replace("_", "")
        raise AwsError(f"ElastiCache's {action} failed: {cause.rstrip('.')}", code, passing)

    def _connect(self) -> Any:
        if self._client is None:
            # The standard mode backs off when throttled. AWS_MAX_ATTEMPTS says how often.
            config = Config(retries={"mode": "standard"}, connect_timeout=10, read_timeout=30)
            session = boto3.Session(region_name=self._settings.region)
            self._client = session.client("elasticache", config=config)
        return self._client


def status_of(resource: Resource) -> str:
    return str(resource["Status"]).lower()
