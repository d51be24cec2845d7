# A swarm to try things on, in a network with no way in or out. Start it with `docker/swarm up`.
version: "2.4"

x-node: &node
  image: ${IMAGE:-spores}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure:10
  networks: [swarm]

services:
  seed:
    <<: *node
    command: [node, --local]
    volumes: ["seed:/data"]
  relay:
    <<: *node
    command: [node, --local, --join, /dns4/seed/tcp/4001]

volumes:
  seed:

networks:
  swarm:
    internal: true
