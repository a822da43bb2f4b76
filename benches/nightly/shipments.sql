-- Publishes the day's parcels to the table that the carriers read, one folder for each day and destination.

drop table if exists parcels_staging;

with sent as (
  select
    parcel_id,
    customer_id,
    destination,
    grams,
    declared_value,
    handed_over_at,
    address,
    dt
  from parcels
  where dt = date '${run_date}'
),

cancelled as (
  select distinct parcel_id
  from cancellations
  where dt = date '${run_date}'
),

live as (
  select sent.*
  from sent
  left anti join cancelled
    on sent.parcel_id = cancelled.parcel_id
),

addressed as (
  select
    live.*,
    customers.full_name,
    customers.is_business
  from live
  join customers
    on live.customer_id = customers.customer_id
)

insert overwrite table published_parcels partition (dt, destination)
select
  parcel_id,
  full_name as recipient,
  initcap(address) as address,
  grams,
  case
    when grams <= 500 then 'letter'
    when grams <= 5000 then 'small'
    else 'large'
  end as size_class,
  declared_value,
  is_business or declared_value > 150 as needs_customs_form,
  handed_over_at,
  dt,
  destination
from addressed
distribute by dt, destination;

analyze table published_parcels compute statistics;
