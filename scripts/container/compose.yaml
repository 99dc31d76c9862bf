# A cluster of two nodes on one host, which clients reach at published ports. docs/containers.md says how to start it.
x-node: &node
  image: tailcast
  build: { context: ../.., dockerfile: scripts/container/Containerfile }
  read_only: true
  cap_drop: [ALL]
  mem_limit: 1g
  cpus: 2
  restart: unless-stopped
  stop_grace_period: 30s

services:
  a1:
    <<: *node
    ports: ["7400:7400/tcp", "7399-7400:7399-7400/udp"]
    volumes: ["a1:/var/lib/tailcast", "shared:/srv/tailcast", "./a1.toml:/etc/tailcast/tailcast.toml:ro", "./a1.pem:/run/node.pem:ro"]
  a2:
    <<: *node
    ports: ["7410:7400/tcp", "7409-7410:7399-7400/udp"]
    volumes: ["a2:/var/lib/tailcast", "shared:/srv/tailcast", "./a2.toml:/etc/tailcast/tailcast.toml:ro", "./a2.pem:/run/node.pem:ro"]

volumes: { a1: {}, a2: {}, shared: {} }
