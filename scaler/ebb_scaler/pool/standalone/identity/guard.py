"""Makes sure, while the pool runs, that each address leads to its server, and that it is ours."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Mapping, Sequence

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Endpoint, Instance
from ebb_scaler.backend.interface import Fence, Shard
from ebb_scaler.backend.replies import A_REPLICA, BackendError, Server
from ebb_scaler.context import Context
from ebb_scaler.pool.standalone.identity.claims import MAX_IDLE_S, Claim, Claimant, Claimed
from ebb_scaler.pool.standalone.identity.matching import Sighting
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.state.folder import StateError
from ebb_scaler.state.known_servers import Identity, identify
from ebb_scaler.state.pool_file import PoolFile

log = logging.getLogger(__name__)

RENEW_S = 0.5
RETRY_S = 0.2
ANSWER_S = 1.5
# A replication offset changes with every write.
SAVE_OFFSETS_S = 5.0
_UNCHECKED = "a server that has yet to be checked"
_OUSTED = "another ebbcache has taken over the pool"


class _EveryServer(dict[str, str]):
    def __init__(self, description: str) -> None:
        self._description = description

    def __contains__(self, run_id: object) -> bool:
        return True

    def __missing__(self, run_id: str) -> str:
        return self._description


class Guard:
    def __init__(self, context: Context, path: StandalonePath, file: PoolFile, on: bool) -> None:
        """It is not `on` for instances that no other process knows of."""
        self.changing = asyncio.Lock()
        """Held while shards are given other addresses."""
        self._context = context
        self._path = path
        self._file = file
        self._on = on
        self._claimant = Claimant()
        path.fence = Fence(self._claimant.link_name, self._confirm) if on else None
        self._claims: dict[Endpoint, tuple[asyncio.Task[None], Claim]] = {}
        # Addresses that serve nothing until they have passed a check, with what they lead to.
        self._unchecked: dict[Endpoint, str] = {}
        self._faults: dict[Endpoint, str] = {}
        self._ousted = ""
        self._marking: asyncio.Task[None] | None = None
        self._save_at_s: float | None = None

    @property
    def trouble(self) -> str:
        return self._ousted or next(iter(self._faults.values()), "")

    @property
    def is_ousted(self) -> bool:
        return bool(self._ousted)

    def has_claim(self, instance: Instance) -> bool:
        return instance.endpoint in self._claims

    def check_owner(self) -> None:
        if self._ousted:
            raise UserError(self._ousted)

    async def claim(self, servers: Sequence[Sighting]) -> None:
        """Raises Claimed. One that is down is claimed as it comes back, before it serves."""
        # In the same order everywhere, so that of two that start at once one gets them all.
        for instance, identity, _ in sorted(
            servers, key=lambda s: (s.identity or Identity()).run_id
        ):
            if not self._on or instance.endpoint in self._claims:
                continue
            claim = Claim(self._claimant, self._path.probe(instance, ANSWER_S), instance.name)
            try:
                with contextlib.suppress(BackendError):
                    if identity is not None and not identity.is_replica:
                        await claim.hold()
            except BaseException as error:
                claim.release()
                if isinstance(error, Claimed) and self._is_member(identity):
                    self._mark_superseded()
                    await self.save_if_due()
                raise
            if not claim.is_held:
                claim.is_late = True
                self._unchecked[instance.endpoint] = _UNCHECKED
            task = asyncio.create_task(self._keep(instance.endpoint, claim))
            self._claims[instance.endpoint] = task, claim

    async def _confirm(self, instance: Instance) -> None:
        """See `Fence`."""
        if instance.endpoint in self._claims:
            try:
                await self._claims[instance.endpoint][1].hold()
            except Claimed as error:
                self._give_way(error)
        if self._ousted:
            raise BackendError(_OUSTED)

    def keep_only(self, instances: Iterable[Instance]) -> None:
        for endpoint in self._claims.keys() - {each.endpoint for each in instances}:
            task, claim = self._claims.pop(endpoint)
            task.cancel()
            claim.release()
            self._unchecked.pop(endpoint, None)
            self._faults.pop(endpoint, None)

    def refuse_others(self) -> None:
        for shard in self._path.shards.values():
            shard.refuse_servers(self.refused_for(shard.instance))

    def refused_for(self, instance: Instance) -> Mapping[str, str]:
        if instance.endpoint in self._unchecked:
            return _EveryServer(self._unchecked[instance.endpoint])
        return self._file.known_servers.others(instance.shard) if self._on else {}

    async def refresh(self, shard: Shard) -> None:
        """As `verify`, but it also reaches a server that is refused, as a demoted one is."""
        with contextlib.closing(self._path.probe(shard.instance, ANSWER_S)) as probe:
            await self.verify(shard, shard if shard.up else probe)

    async def verify(self, shard: Shard, server: Server) -> None:
        """Keep the saved identity fresh, or a replica could not be told once it is promoted."""
        if not self._on:
            return
        instance = shard.instance
        identity = await identify(server)
        if shard.instance is instance and not self.changing.locked():
            before = self._file.known_servers.members.get(instance.shard)
            restarted = before is not None and before.identity.run_id != identity.run_id
            if self._accept(shard, identity) and restarted and instance.endpoint in self._claims:
                # The claim may be on the server that the name led to before.
                self._claims[instance.endpoint][1].probe.close()
            await self.save_if_due()

    def save_soon(self) -> None:
        self._save_at_s = 0

    async def save_if_due(self, early_s: float = 0) -> None:
        if self._save_at_s is not None and time.monotonic() + early_s >= self._save_at_s:
            self._save_at_s = None
            try:
                await self._file.save()
            except StateError as error:
                log.warning("The servers' identities were not saved, as %s", error)
                self._save_at_s = time.monotonic() + SAVE_OFFSETS_S

    async def close(self) -> None:
        if self._marking is not None:
            await self._marking
        if self._on and self._file.slot_map.owners:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RENEW_S):
                    shards = [each for each in self._path.shards.values() if each.up]
                    checks = (self._look_for_rival(claim) for _, claim in self._claims.values())
                    await asyncio.gather(
                        *map(self.refresh, shards), *checks, return_exceptions=True
                    )
            await self.save_if_due(SAVE_OFFSETS_S)
        self.keep_only([])

    async def _look_for_rival(self, claim: Claim) -> None:
        """A stop straight after a freeze comes before a renewal has found that we were replaced."""
        if await claim.has_rival():
            self._mark_superseded()

    def _mark_superseded(self) -> None:
        self._file.is_superseded = True
        self.save_soon()

    def _is_member(self, identity: Identity | None) -> bool:
        members = self._file.known_servers.members.values()
        return identity is not None and any(it.run_id == identity.run_id for _, it in members)

    def _accept(self, shard: Shard, identity: Identity) -> bool:
        """Note which server now answers for a shard, unless it must not."""
        instance, known_servers = shard.instance, self._file.known_servers
        if instance.shard not in known_servers.members:
            return False
        known = known_servers.members[instance.shard].identity
        try:
            identity.check_usable(instance.name)
            other = known_servers.others(instance.shard).get(identity.run_id)
            if other and not identity.is_replica and not self._has_taken_over(instance, identity):
                raise UserError(
                    f"{instance.name} leads to {other}, so it serves nothing. Put the address or "
                    "pool.addresses right, and reload"
                )
        except UserError as error:
            self._complain(instance, str(error))
            return False
        known_servers.put(instance.shard, instance.name, identity)
        if (identity.run_id, identity.replid) != (known.run_id, known.replid):
            self.save_soon()
            self.refuse_others()
        elif identity.offset != known.offset and self._save_at_s is None:
            self._save_at_s = time.monotonic() + SAVE_OFFSETS_S
        if identity.is_replica:
            self._refuse_replica(shard)
            return False
        self._faults.pop(instance.endpoint, None)
        return True

    def _has_taken_over(self, instance: Instance, identity: Identity) -> bool:
        known_servers = self._file.known_servers
        if instance.endpoint.sentinels is None:
            return known_servers.succeeds(identity, known_servers.members[instance.shard].identity)
        # Sentinels may promote a replica that missed writes, and the old primary is then no more.
        return not self._is_member(identity) and not known_servers.has_left(identity)

    def _refuse_replica(self, shard: Shard) -> None:
        instance = shard.instance
        remedy = "Put the address of its primary in pool.addresses, and reload"
        if instance.endpoint.sentinels:
            remedy = "Its Sentinels have yet to name the primary"
        self._complain(
            instance, f"{instance.endpoint} is a replica, so it serves nothing. {remedy}"
        )
        self._unchecked[instance.endpoint] = A_REPLICA
        self.refuse_others()
        shard.go_down(f"its address leads to {A_REPLICA}")

    def _complain(self, instance: Instance, fault: str) -> None:
        if self._faults.get(instance.endpoint) != fault:
            log.error("%s", fault)
        self._faults[instance.endpoint] = fault

    async def _keep(self, at: Endpoint, claim: Claim) -> None:
        while True:
            await _pause(RENEW_S if claim.is_held and at not in self._unchecked else RETRY_S, at)
            shard = next((s for s in self._path.shards.values() if s.instance.endpoint == at), None)
            try:
                if shard is None or (shard.up and at not in self._unchecked):
                    await claim.hold()
                else:
                    await self._check_again(shard, claim)
            except Claimed as error:
                if shard is not None:
                    self._give_way(error)
            except BackendError:
                if shard is not None and not shard.up:
                    self._unchecked[at] = _UNCHECKED
                    self.refuse_others()
            except Exception:
                self._context.count_fault()

    async def _check_again(self, shard: Shard, claim: Claim) -> None:
        """After an outage, the address may lead to another server."""
        instance = shard.instance
        identity = await identify(claim.probe)
        if self.changing.locked() or shard.instance is not instance:
            return
        if not self._accept(shard, identity):
            claim.probe.close()  # or the name would never be looked up again
            return
        await claim.hold()
        await self.save_if_due()
        self._unchecked.pop(instance.endpoint, None)
        self.refuse_others()

    def _give_way(self, error: Claimed) -> None:
        """For good, since the other may move keys."""
        if self._ousted:
            return
        self._ousted = f"This ebbcache has been replaced, and serves nothing. Stop it. {error}"
        log.error("%s", self._ousted)
        for shard in self._path.shards.values():
            shard.cut_off(_OUSTED)
        self.keep_only([])
        self._mark_superseded()
        self._marking = asyncio.create_task(self.save_if_due())


async def _pause(duration_s: float, at: Endpoint) -> None:
    began_s = time.monotonic()
    await asyncio.sleep(duration_s)
    if (paused_s := time.monotonic() - began_s) > duration_s + MAX_IDLE_S:
        log.warning(
            "ebbcache was frozen for %.0f s. If another one used %s meanwhile, keys may have "
            "moved: stop this one, and start the other again",
            paused_s,
            at,
        )
