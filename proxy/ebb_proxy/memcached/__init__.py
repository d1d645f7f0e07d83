"""The memcached front: three codecs, and one set of operations on Redis strings."""
