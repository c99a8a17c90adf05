"""What cycleda's own Prefect server leaves out, to save CPU time and disk."""


def tune_server(with_ui: bool) -> dict[str, str]:
    """Return its environment variables. Events repeat what the runs' states say, and only the UI's feed shows them."""
    settings = {"SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100", "SERVICES_EVENT_PERSISTER_BATCH_SIZE": "100"}
    if with_ui:
        settings |= {"SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "2", "EVENTS_RETENTION_PERIOD": "P2D"}
    else:
        settings |= {"SERVICES_EVENT_PERSISTER_ENABLED": "false", "EVENTS_STREAM_OUT_ENABLED": "false"}
    return {f"PREFECT_SERVER_{name}": value for name, value in settings.items()}
