"""The plumbing under the workflows: the Prefect server, the executors and `launch`, which joins them to a flow."""
