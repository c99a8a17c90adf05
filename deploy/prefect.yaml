# The deployments of `cycleda deploy`, for teams that keep theirs in a prefect.yaml.
#
#   cycleda run FILE --out RUN                     once, to create the run directory; stop it whenever you like
#   CYCLEDA_RUN=/path/to/RUN prefect deploy --all --prefect-file prefect.yaml
#
# The schedule must fire at or just after each cycle's time plus the experiment's schedule.delay, which is 3 h here.
name: cycleda
pull: []

definitions:
  common: &common
    name: reanalysis
    tags: [cycleda]
    concurrency_limit: null   # the run directory has its own lock; a limit here would outlive a killed run
    parameters:
      run: "{{ $CYCLEDA_RUN }}"
    work_pool:
      name: cycleda
      job_variables:
        working_dir: "{{ $CYCLEDA_RUN }}"

deployments:
  - <<: *common
    entrypoint: cycleda.flows.deployments.scheduled
    schedules:
      - cron: 0 3,9,15,21 * * *
        timezone: UTC
  - <<: *common
    entrypoint: cycleda.flows.deployments.rerun
  - <<: *common
    entrypoint: cycleda.flows.steering.hold
  - <<: *common
    entrypoint: cycleda.flows.steering.release
  - <<: *common
    entrypoint: cycleda.flows.steering.skip
