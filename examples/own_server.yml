# Runs own_server.py in place of the server s2 of ../docker-compose.yml; see docs/own-agent.md.
services:
  server-s2:
    entrypoint: [python3, /own_server.py]
    command: ["1b21a0b7f0d5", s2, "0.3", f1, f2, f3]
    volumes:
      - ./examples/own_server.py:/own_server.py:ro
