import assert from "node:assert/strict";
import { createClient, WatchError } from "redis";

const client = await createClient({ url: `redis://127.0.0.1:${process.argv[2]}` }).connect();
const other = await client.duplicate().connect();
const keys = Array.from({ length: 30 }, (_, number) => `key:${number}`);

await client.mSet(keys.map((key) => [key, key]));
assert.deepEqual(await client.mGet([...keys, "absent"]), [...keys, null]);
assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);

const scanned = [];
for await (const page of client.scanIterator()) scanned.push(...page);
assert.deepEqual(scanned.sort(), keys.toSorted());

const transaction = client.multi();
keys.forEach((key) => transaction.get(key));
assert.deepEqual(await transaction.exec(), keys);

await client.watch(keys[0]);
await other.set(keys[0], "changed");
await assert.rejects(client.multi().set(keys[0], "mine").exec(), WatchError);

await client.hSet("hash", { field: "value" });
assert.deepEqual({ ...(await client.hGetAll("hash")) }, { field: "value" });

let hear;
const heard = new Promise((resolve) => (hear = resolve));
await other.subscribe("news", hear);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await heard, "hello");

assert.equal(await client.del(keys), keys.length);
await Promise.all([client.close(), other.close()]);
console.log("done");
