"""The memcached side of the proxy: three codecs, and one set of operations on Redis strings."""
