# One file serves every scenario, each on its own path. Names after @ are filled in.
listen: 127.0.0.1:@port
admin: {listen: "127.0.0.1:@admin"}
access_log: false
# With `deny`, a Redis that falls behind fails the run instead of making it look fast.
redis: {url: "redis://127.0.0.1:@redis", on_failure: deny}
auth:
  users: {type: jwt, algorithms: HS256, secret: "@secret"}
limits:
  core: {rate: 10/second, burst: 1000000000}
defaults:
  upstream: http://127.0.0.1:@backend
routes:
  - path: /plain
  - {path: /full, auth: users, limits: core, cors: {origins: "https://app.example.com"}}
  - {path: /cached, cache: {}}
  - {path: /cached/shared, cache: {store: redis}}
