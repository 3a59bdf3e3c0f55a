# A trial: notifd, and a subscriber at http://receiver:9000 that prints its callbacks.
#
#   NOTIFD_AUTH__MODE=none docker compose -f config/compose.yaml up --build

x-notifd: &notifd
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  notifd:
    <<: *notifd
    environment:
      NOTIFD_AUTH__MODE: ${NOTIFD_AUTH__MODE:?choose none or required}
    # Published to this machine only, since a trial asks for no credentials.
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:8081:8081"
    volumes:
      - data:/var/lib/notifd
    restart: unless-stopped
    # Longer than server.drain_timeout.
    stop_grace_period: 20s

  receiver:
    <<: *notifd
    command: [listen, "http://0.0.0.0:9000"]
    # `listen` leaves signals to their default action, which a process with id 1 does not get.
    init: true
    healthcheck:
      disable: true

volumes:
  data:
