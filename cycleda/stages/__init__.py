"""The work of each stage on a run's files. It joins the store to the science, and the tasks call it."""
