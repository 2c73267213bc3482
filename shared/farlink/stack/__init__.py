"""Running the whole system on one machine, as `farlink up` does.

`services.Stack` starts Redis, the gateway and the workers as child processes. `supervisor` restarts any that exit or
hang. `embedded` provides the Redis, a private Valkey server, unless the user names another.
"""
