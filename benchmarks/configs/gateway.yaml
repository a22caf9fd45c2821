# One file serves every scenario, each on its own path. Names after @ are filled in.
listen: 127.0.0.1:@port
admin: {listen: "127.0.0.1:@admin"}
access_log: @access_log
bounds: {idle_timeout: 1h}
@tls
# A stall of the whole machine must not send decisions to the local fallback. If any go there, the run fails.
redis: {url: "redis://127.0.0.1:@redis", timeout: 5s}
auth:
  users: {type: jwt, algorithms: HS256, secret: "@secret"}
limits:
  core: {rate: 10/second, burst: 1000000000}
defaults:
  upstream: http://127.0.0.1:@backend
routes:
  - path: /plain
  - path: /large
  - {path: /full, auth: users, limits: core, cors: {origins: "https://app.example.com"}}
  - {path: /cached, cache: @cache}
@routes
