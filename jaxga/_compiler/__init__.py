"""All that knows of jaxprs and of XLA: tracing users' code, and making programs of it."""
