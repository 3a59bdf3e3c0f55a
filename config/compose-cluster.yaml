# A trial of three replicas on PostgreSQL, behind nginx as a plain TCP load balancer.
#
#   NOTIFD_AUTH__MODE=none DATABASE_PASSWORD=$(openssl rand -hex 16) \
#     docker compose -f config/compose-cluster.yaml up --build
#
# The database keeps the password of its first start.

x-environment: &environment
  NOTIFD_AUTH__MODE: ${NOTIFD_AUTH__MODE:?choose none or required}
  NOTIFD_STORE__URL: postgres://notifd:${DATABASE_PASSWORD:?choose one}@database/notifd

x-node: &node
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Longer than server.drain_timeout.
  stop_grace_period: 20s

services:
  notifd1:
    <<: *node
    environment: {<<: *environment, NOTIFD_CLUSTER__ADVERTISE: "http://notifd1:8081"}
  notifd2:
    <<: *node
    environment: {<<: *environment, NOTIFD_CLUSTER__ADVERTISE: "http://notifd2:8081"}
  notifd3:
    <<: *node
    environment: {<<: *environment, NOTIFD_CLUSTER__ADVERTISE: "http://notifd3:8081"}

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: notifd
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?choose one}
    volumes:
      - database:/var/lib/postgresql/data
    restart: unless-stopped

  balancer:
    image: nginx:stable
    depends_on: [notifd1, notifd2, notifd3]
    # Published to this machine only, since a trial asks for no credentials.
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:8081:8081"
    configs:
      - {source: balancer, target: /etc/nginx/nginx.conf}
    restart: unless-stopped

configs:
  balancer:
    content: |
      events {}
      stream {
        proxy_connect_timeout 1s;
        upstream subscribers { server notifd1:8080; server notifd2:8080; server notifd3:8080; }
        upstream internal { server notifd1:8081; server notifd2:8081; server notifd3:8081; }
        server { listen 8080; proxy_pass subscribers; }
        server { listen 8081; proxy_pass internal; }
      }

volumes:
  database:
