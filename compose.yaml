services:
  controller:
    build: .
    environment:
      HYBRIDSDN_TOKEN: ${HYBRIDSDN_TOKEN:-}
      HYBRIDSDN_ETCD_PASSWORD: ${HYBRIDSDN_ETCD_PASSWORD:-}
    volumes:
      - ./deploy:/opt/hybridsdn/deploy:ro
      - state:/var/lib/hybridsdn
    ports:
      - 127.0.0.1:6653:6653
      - 127.0.0.1:8080:8080
      - 127.0.0.1:6343:6343/udp
      - 127.0.0.1:2055:2055/udp
    cap_drop: [ALL]
    init: true
    restart: unless-stopped

  tests:
    build: {context: ., dockerfile: tests/Dockerfile}
    profiles: [tests]
    privileged: true
    init: true

volumes:
  state:
