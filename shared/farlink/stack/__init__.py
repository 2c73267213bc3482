"""`farlink up`: the embedded server, and the supervisor of all the services."""
