-- Latency figures for each tenant, for the service-level report.

with requests_today as (
    select
        request_id,
        tenant_id,
        endpoint,
        status_code,
        queue_micros + work_micros as micros,
        response_bytes
    from requests
    where dt = date '${run_date}'
      and endpoint <> '/health'
),

answered as (
    select *
    from requests_today
    where status_code < 500
),

timings as (
    select
        tenant_id,
        count(*) as answered_requests,
        median(micros) as median_micros,
        percentile(micros, 0.99) as p99_micros,
        sum(response_bytes) as response_bytes
    from answered
    group by tenant_id
),

failures as (
    select
        tenant_id,
        count(*) as failed_requests
    from requests_today
    where status_code >= 500
    group by tenant_id
),

report as (
    select
        timings.*,
        coalesce(failures.failed_requests, 0) as failed_requests
    from timings
    left join failures
        on timings.tenant_id = failures.tenant_id
)

select
    tenants.name,
    tenants.plan,
    report.answered_requests,
    report.failed_requests,
    report.median_micros,
    report.p99_micros,
    report.response_bytes,
    report.p99_micros <= tenants.promised_micros as kept_promise
from report
join tenants
    on report.tenant_id = tenants.tenant_id
