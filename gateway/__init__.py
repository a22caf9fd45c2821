"""An asynchronous API gateway. Its public Python API is `gateway.plugin`."""
