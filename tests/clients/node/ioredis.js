import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const client = new Redis(Number(process.argv[2]), "127.0.0.1");
const keys = Array.from({ length: 30 }, (_, number) => `key:${number}`);

await client.mset(Object.fromEntries(keys.map((key) => [key, key])));
assert.deepEqual(await client.mget(...keys, "absent"), [...keys, null]);
assert.deepEqual((await client.scanStream().toArray()).flat().sort(), keys.toSorted());

for (const batch of [client.pipeline(), client.multi()]) {
  keys.forEach((key) => batch.get(key));
  assert.deepEqual(await batch.exec(), keys.map((key) => [null, key]));
}

client.defineCommand("read", { numberOfKeys: 1, lua: "return redis.call('GET', KEYS[1])" });
for (const key of keys) assert.equal(await client.read(key), key);

await client.hset("hash", { field: "value" });
assert.deepEqual(await client.hgetall("hash"), { field: "value" });

const other = client.duplicate();
const popped = other.blpop("queue", 30);
await client.rpush("queue", "job");
assert.deepEqual(await popped, ["queue", "job"]);

await other.subscribe("news");
const heard = once(other, "message");
assert.equal(await client.publish("news", "hello"), 1);
assert.deepEqual(await heard, ["news", "hello"]);

assert.equal(await client.del(keys), keys.length);
await Promise.all([client.quit(), other.quit()]);
console.log("done");
