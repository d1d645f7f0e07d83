# ebbcache, a pool of Redis containers, Prometheus and Grafana. See docs/operate/docker.md.

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

# Our files are copied into images. Mounted, they would keep the clone's owner and mode, and a strict
# umask would hide them from every service.
x-built: &built
  <<: *confined
  pull_policy: build

# Docker hands its client's proxy settings to every container, and BusyBox's wget ignores no_proxy.
x-no-proxy: &no-proxy
  http_proxy: ""
  HTTP_PROXY: ""

x-redis: &redis
  <<: *confined
  image: ${EBB_REDIS_IMAGE:-redis:8.2.9-alpine}
  # The image's own entry point loads modules, whose memory a cache would pay for.
  entrypoint: [redis-server]
  # ebbcache sets maxmemory, from pool.instance_memory.
  command: [--save, "", --appendonly, "no", --protected-mode, "no"]
  user: "65534:65534"
  read_only: true
  # In place of the image's anonymous volume, which `down` would leave behind.
  tmpfs: ["/data:mode=1777"]
  networks: [pool]
  healthcheck:
    test: [CMD, redis-cli, ping]
    interval: 30s

services:
  ebbcache:
    <<: *built
    image: ${EBB_IMAGE:-ebbcache:0.1.0}
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BUILD_IMAGE: ${EBB_BUILD_IMAGE:-python:3.11-bookworm}
        RUNTIME_IMAGE: ${EBB_RUNTIME_IMAGE:-python:3.11-slim-bookworm}
    entrypoint: [sh, -ec]
    command:
      - |
        config=/etc/ebbcache.yaml
        if [ -c $$config ]; then config=/etc/ebbcache.example.yaml; fi
        exec ebbcache serve --config $$config
    volumes:
      - type: bind
        source: ${EBB_CONFIG:-/dev/null}
        target: /etc/ebbcache.yaml
        read_only: true
        # The default. Without a `bind` option, Compose makes a folder of a mistyped path, and
        # Compose 1 does not know `create_host_path`.
        bind: {propagation: rprivate}
      - state:/var/lib/ebbcache
    environment:
      EBBCACHE_LISTEN__REDIS: 0.0.0.0:6380
      # The ports are published on loopback only. A password in the settings still applies.
      EBBCACHE_AUTH__ALLOW_REMOTE_WITHOUT_PASSWORD: "true"
      EBBCACHE_AUTH__PASSWORD:
      EBBCACHE_POOL__PROVISIONER: docker
      EBBCACHE_POOL__DOCKER__URL: http://docker-filter:2375
      EBBCACHE_POOL__DOCKER__CONTAINERS: >-
        [
        ${EBB_NAME:-ebbcache}-redis-0,
        ${EBB_NAME:-ebbcache}-redis-1,
        ${EBB_NAME:-ebbcache}-redis-2,
        ${EBB_NAME:-ebbcache}-redis-3,
        ${EBB_NAME:-ebbcache}-redis-4,
        ${EBB_NAME:-ebbcache}-redis-5,
        ${EBB_NAME:-ebbcache}-redis-6,
        ${EBB_NAME:-ebbcache}-redis-7
        ]
    ports:
      - 127.0.0.1:${EBB_REDIS_PORT:-6380}:6380
      - 127.0.0.1:${EBB_HTTP_PORT:-9180}:9180
    networks: [default, pool, engine]
    # Clients get 10 s to finish.
    stop_grace_period: 20s
    depends_on:
      docker-filter: {condition: service_healthy}
      redis-0: {condition: service_started}
      redis-1: {condition: service_started}
      redis-2: {condition: service_started}
      redis-3: {condition: service_started}
      redis-4: {condition: service_started}
      redis-5: {condition: service_started}
      redis-6: {condition: service_started}
      redis-7: {condition: service_started}

  # The only holder of the Docker socket.
  docker-filter:
    <<: *built
    build:
      context: deploy
      dockerfile: filter.Dockerfile
      args: {BASE: "${EBB_FILTER_IMAGE:-haproxy:3.2.26-alpine}"}
    command: [haproxy, -W, -db, -f, /etc/docker-filter.cfg]
    # The socket's owner, with no capabilities. Its group's number differs from host to host.
    user: "0:0"
    read_only: true
    environment:
      <<: *no-proxy
      POOL_PATTERN: ${EBB_NAME:-ebbcache}-redis-[0-7]
    volumes:
      - ${EBB_DOCKER_SOCKET:-/var/run/docker.sock}:/run/docker.sock:ro
    networks: [engine]
    healthcheck:
      # It asks the engine. Compose shows no check's output, so the advice goes to the log too.
      test: >-
        wget -q -O /dev/null http://127.0.0.1:8404/healthz || {
        echo "No Docker engine answers on the socket. Check EBB_DOCKER_SOCKET." | tee /proc/1/fd/2;
        exit 1; }
      interval: 3s

  redis-0:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-0
  redis-1:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-1
  redis-2:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-2
  redis-3:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-3
  redis-4:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-4
  redis-5:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-5
  redis-6:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-6
  redis-7:
    <<: *redis
    container_name: ${EBB_NAME:-ebbcache}-redis-7

  prometheus:
    <<: *built
    build:
      context: deploy
      dockerfile: prometheus.Dockerfile
      args: {BASE: "${EBB_PROMETHEUS_IMAGE:-prom/prometheus:v3.13.2}"}
    environment: *no-proxy
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/tmp/prometheus
      - --storage.tsdb.retention.time=35d
    tmpfs: ["/prometheus:mode=1777"]
    volumes:
      - history:/tmp
    ports:
      - 127.0.0.1:${EBB_PROMETHEUS_PORT:-9090}:9090
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s

  grafana:
    <<: *built
    build:
      context: deploy
      dockerfile: grafana.Dockerfile
      args: {BASE: "${EBB_GRAFANA_IMAGE:-grafana/grafana:13.1.3}"}
    environment:
      <<: *no-proxy
      # Anyone who reaches the port may look. There is no account, so no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/tco.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports:
      - 127.0.0.1:${EBB_GRAFANA_PORT:-3000}:3000
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 60s
    depends_on:
      prometheus: {condition: service_started}

volumes:
  state:
  history:

networks:
  pool: {internal: true}
  engine: {internal: true}
