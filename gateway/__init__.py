"""An asynchronous API gateway. The `gateway` command and its YAML file are the public interface."""
