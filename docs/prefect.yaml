name: popledger
pull: []
deployments:
  - name: national
    entrypoint: popledger.flows.study_flow
    parameters:
      study: /srv/demography/study.toml
      out: /srv/demography/result
    schedules:
      - cron: "0 6 * * 1"
        timezone: UTC
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: demography
      job_variables:
        # A worker imports Prefect before popledger, so popledger cannot set these for it.
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
